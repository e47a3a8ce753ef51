package kv

import (
	"iter"

	"github.com/kvd-db/kvd/txn"
)

// present returns the value of a key that exists. It is never nil, since nil means missing.
func present(value []byte) []byte {
	if value == nil {
		return []byte{}
	}
	return value
}

func single(values []txn.Value, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	if !values[0].Found {
		return nil, ErrNotFound
	}
	return present(values[0].Data), nil
}

func many(values []txn.Value, err error) ([][]byte, error) {
	if err != nil {
		return nil, err
	}
	out := make([][]byte, len(values))
	for i, value := range values {
		if value.Found {
			out[i] = present(value.Data)
		}
	}
	return out, nil
}

func rows(pairs iter.Seq2[txn.Pair, error], keysOnly bool) iter.Seq2[Pair, error] {
	return func(yield func(Pair, error) bool) {
		for pair, err := range pairs {
			row := Pair{Key: pair.Key}
			if err == nil && !keysOnly {
				row.Value = present(pair.Value)
			}
			if !yield(row, err) {
				return
			}
		}
	}
}
