package storage

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/txn"
)

// Read returns the record at key, or nil if there is none.
func Read[T any, P codec.Pointer[T]](r pebble.Reader, key []byte) (*T, error) {
	value, closer, err := r.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer func() { _ = closer.Close() }()
	record, err := codec.Decode[T, P](value)
	if err != nil {
		return nil, fmt.Errorf("record %q is unreadable: %w", key, err)
	}
	return record, nil
}

// ReadAll passes each record of a span to visit, in key order.
func ReadAll[T any, P codec.Pointer[T]](r pebble.Reader, span Span, visit func(*T) error) error {
	return Walk(r, span, func(key, value []byte) error {
		record, err := codec.Decode[T, P](value)
		if err != nil {
			return fmt.Errorf("record %q is unreadable: %w", key, err)
		}
		return visit(record)
	})
}

// ReadEach passes visit each group's record of one kind, all from one moment.
func ReadEach[T any, P codec.Pointer[T]](db pebble.Reader, kind Kind, visit func(txn.GroupID, *T)) error {
	return Iterate(db, allGroupsSpan(), func(it *pebble.Iterator) error {
		for ok := it.First(); ok && len(it.Key()) >= keyHeadBytes; {
			group := txn.GroupID(binary.BigEndian.Uint32(it.Key()[1:]))
			if key := Key(group, kind); it.SeekGE(key) && bytes.Equal(it.Key(), key) {
				record, err := codec.Decode[T, P](it.Value())
				if err != nil {
					return fmt.Errorf("record %q is unreadable: %w", key, err)
				}
				visit(group, record)
			}
			ok = it.Error() == nil && it.SeekGE(GroupSpan(group).End)
		}
		return nil
	})
}

// ReadNumber returns the number at key, or zero if there is none.
func ReadNumber[N ~uint64 | ~int64](r pebble.Reader, key []byte) (N, error) {
	value, closer, err := r.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	defer func() { _ = closer.Close() }()
	if len(value) != 8 {
		return 0, fmt.Errorf("record %q is %d bytes long, not 8", key, len(value))
	}
	return ParseNumber[N](value), nil
}

// Number encodes n so that larger numbers sort later.
func Number[N ~uint64 | ~int64](n N) []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }

// ParseNumber is the inverse of Number.
func ParseNumber[N ~uint64 | ~int64](b []byte) N { return N(binary.BigEndian.Uint64(b)) }

// Iterate runs fn with an iterator over span, and reports the iterator's error.
func Iterate(r pebble.Reader, span Span, fn func(*pebble.Iterator) error) error {
	it, err := r.NewIter(&pebble.IterOptions{LowerBound: span.Start, UpperBound: span.End})
	if err != nil {
		return err
	}
	err = fn(it)
	if closeErr := it.Close(); closeErr != nil {
		return closeErr
	}
	return err
}

// Walk passes each key and value of a span to visit, which must not keep them.
func Walk(r pebble.Reader, span Span, visit func(key, value []byte) error) error {
	return Iterate(r, span, func(it *pebble.Iterator) error {
		for ok := it.First(); ok; ok = it.Next() {
			value, err := it.ValueAndErr()
			if err == nil {
				err = visit(it.Key(), value)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// walkKind is Walk over the records of one kind in all groups.
func walkKind(r pebble.Reader, kind Kind, visit func(group txn.GroupID, suffix, value []byte) error) error {
	return Walk(r, allGroupsSpan(), func(key, value []byte) error {
		if len(key) < keyHeadBytes || Kind(key[keyHeadBytes-1]) != kind {
			return nil
		}
		return visit(txn.GroupID(binary.BigEndian.Uint32(key[1:])), key[keyHeadBytes:], value)
	})
}

// stretchBytes is how much WalkSlowly reads with one iterator.
const stretchBytes = 4 << 20

// WalkSlowly is Walk for a visit that may take minutes. An iterator keeps the
// memtables and tables that it started with, so it takes a new iterator now and then.
func WalkSlowly(view *pebble.Snapshot, span Span, visit func(key, value []byte) error) error {
	errStretched := errors.New("the stretch has ended")
	for {
		read := 0
		err := Walk(view, span, func(key, value []byte) error {
			if read >= stretchBytes {
				span.Start = bytes.Clone(key)
				return errStretched
			}
			read += len(key) + len(value)
			return visit(key, value)
		})
		if !errors.Is(err, errStretched) {
			return err
		}
	}
}
