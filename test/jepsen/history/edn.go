package history

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"unicode"
)

// Value is the argument or the result of an operation.
type Value interface {
	// AppendEDN appends the value in EDN, on one line.
	AppendEDN(b []byte) []byte
}

// AppendInts appends an EDN vector of integers.
func AppendInts[T ~int | ~int32](b []byte, values []T) []byte {
	b = append(b, '[')
	for i, v := range values {
		if i > 0 {
			b = append(b, ' ')
		}
		b = strconv.AppendInt(b, int64(v), 10)
	}
	return append(b, ']')
}

// WriteEDN writes ops in the format that Jepsen and Elle read: one map for each
// invocation and each completion, a line apiece, in the order of their indexes.
func WriteEDN(w io.Writer, ops []Op) error {
	type event struct {
		index Index
		op    *Op
	}
	events := make([]event, 0, 2*len(ops))
	for i := range ops {
		events = append(events, event{ops[i].Invoked, &ops[i]})
		if ops[i].Completed != Never {
			events = append(events, event{ops[i].Completed, &ops[i]})
		}
	}
	slices.SortFunc(events, func(a, b event) int { return cmp.Compare(a.index, b.index) })
	out := bufio.NewWriter(w)
	for _, e := range events {
		if _, err := out.Write(appendEvent(out.AvailableBuffer(), e.index, e.op)); err != nil {
			return err
		}
	}
	return out.Flush()
}

func appendEvent(b []byte, index Index, op *Op) []byte {
	at, kind, value, message := op.Start, "invoke", op.Input, ""
	if index == op.Completed {
		at, kind, value, message = op.End, op.Outcome.String(), op.Output, op.Error
	}
	b = fmt.Appendf(b, "{:index %d :time %d :process %d :type :%s :f :%s :value ", index, int64(at), op.Process, kind, op.F)
	if value == nil {
		b = append(b, "nil"...)
	} else {
		b = value.AppendEDN(b)
	}
	if message != "" {
		b = appendString(append(b, " :error "...), message)
	}
	return append(b, "}\n"...)
}

// appendString quotes s. EDN lacks most of the escapes that strconv.Quote uses.
func appendString(b []byte, s string) []byte {
	b = append(b, '"')
	for _, r := range s {
		switch {
		case r == '"' || r == '\\':
			b = append(b, '\\', byte(r))
		case r <= 0xffff && !unicode.IsPrint(r):
			b = fmt.Appendf(b, `\u%04x`, r)
		default:
			b = append(b, string(r)...)
		}
	}
	return append(b, '"')
}
