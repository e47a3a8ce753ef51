package ctl

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/kvd-db/kvd/txn"
)

// Format is a way to print results. It is a pflag.Value.
type Format string

// The formats. Raw differs from Text only for keys and values.
const (
	Text Format = "text"
	JSON Format = "json"
	Raw  Format = "raw"
)

func (f *Format) String() string { return string(*f) }

// Type names the flag's value in the help.
func (*Format) Type() string { return "FORMAT" }

// Set parses the name of a format.
func (f *Format) Set(name string) error {
	if format := Format(name); format == Text || format == JSON || format == Raw {
		*f = format
		return nil
	}
	return errors.New("choose text, json or raw")
}

// Printer writes results. It remembers the first failure to write, and Flush
// returns that failure.
type Printer struct {
	out    *bufio.Writer
	format Format
}

// NewPrinter returns a printer that must be flushed.
func NewPrinter(out io.Writer, format Format) *Printer {
	return &Printer{out: bufio.NewWriterSize(out, 64<<10), format: format}
}

// Flush writes what is buffered.
func (p *Printer) Flush() error { return p.out.Flush() }

func (p *Printer) printf(format string, args ...any) { _, _ = fmt.Fprintf(p.out, format, args...) }

// printJSON writes one line. The types given to it always encode, so it fails
// only as the writer does.
func printJSON[T any](p *Printer, value T) error {
	encoder := json.NewEncoder(p.out)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

func (p *Printer) appendBytes(line, data []byte) []byte {
	if p.format == Raw {
		return append(line, data...)
	}
	return txn.AppendEscaped(line, data)
}

// Value prints the result of a get.
func (p *Printer) Value(pair txn.Pair) error {
	if p.format == JSON {
		return p.Row(pair, false)
	}
	line := p.appendBytes(nil, pair.Value)
	if p.format != Raw {
		line = append(line, '\n')
	}
	_, err := p.out.Write(line)
	return err
}

// Row prints one row of a scan.
func (p *Printer) Row(pair txn.Pair, keyOnly bool) error {
	if p.format == JSON {
		row := struct {
			Key   string  `json:"key"`
			Value *string `json:"value,omitempty"`
		}{Key: txn.Escape(pair.Key)}
		if !keyOnly {
			row.Value = new(txn.Escape(pair.Value))
		}
		return printJSON(p, row)
	}
	line := p.appendBytes(p.out.AvailableBuffer(), pair.Key)
	if !keyOnly {
		line = p.appendBytes(append(line, '\t'), pair.Value)
	}
	_, err := p.out.Write(append(line, '\n'))
	return err
}

// transactionJSON is what is known of a transaction.
type transactionJSON struct {
	Outcome   string        `json:"outcome,omitempty"`
	Timestamp txn.Timestamp `json:"timestamp,omitempty,string"`
	ID        string        `json:"id,omitempty"`
}

func (p *Printer) transaction(t transactionJSON, text string) error {
	if p.format == JSON {
		return printJSON(p, t)
	}
	_, err := p.out.WriteString(text)
	return err
}

// Begun prints the id of a new transaction.
func (p *Printer) Begun(id txn.ID) error {
	return p.transaction(transactionJSON{ID: id.String()}, id.String()+"\n")
}

// Buffered acknowledges a write inside a transaction. It prints only in JSON.
func (p *Printer) Buffered(id txn.ID) error {
	return p.transaction(transactionJSON{Outcome: "open", ID: id.String()}, "")
}

// Committed prints a commit's timestamp.
func (p *Printer) Committed(at txn.Timestamp) error {
	return p.transaction(transactionJSON{Outcome: "committed", Timestamp: at}, fmt.Sprintf("committed %d\n", at))
}

// Prepared says that a transaction waits for its caller's decision.
func (p *Printer) Prepared(id txn.ID) error {
	return p.transaction(transactionJSON{Outcome: "prepared", ID: id.String()}, fmt.Sprintf("prepared %s\n", id))
}

// Aborted says that a transaction can never commit.
func (p *Printer) Aborted() error {
	return p.transaction(transactionJSON{Outcome: "aborted"}, "aborted\n")
}

// Unknown prints the id of a transaction whose outcome is unknown.
func (p *Printer) Unknown(id txn.ID) error {
	return p.transaction(transactionJSON{Outcome: "unknown", ID: id.String()}, fmt.Sprintf("unknown %s\n", id))
}

// table prints rows of tab-separated cells in aligned columns.
func (p *Printer) table(rows []string) error {
	table := tabwriter.NewWriter(p.out, 0, 0, 2, ' ', 0)
	if _, err := fmt.Fprintln(table, strings.Join(rows, "\n")); err != nil {
		return err
	}
	return table.Flush()
}

// bound quotes one end of a range. For an end without a bound, it returns the word
// in open.
func bound(key []byte, open string) string {
	if len(key) == 0 {
		return open
	}
	return `"` + txn.Escape(key) + `"`
}
