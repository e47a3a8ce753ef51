package client

import (
	"slices"
	"testing"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

func TestKeysOfLargeValuesAreSentOnlyAFewTimes(t *testing.T) {
	keys, sent := slices.Repeat([][]byte{[]byte("k")}, 1000), 0
	values, err := new(Client).getAll(keys, func(keys [][]byte) (*wire.GetReply, error) {
		sent += len(keys)
		return &wire.GetReply{Values: make([]txn.Value, 1)}, nil // as if it filled the reply
	})
	if err != nil || len(values) != len(keys) || sent > 3*len(keys) {
		t.Fatalf("got %d values, %v, after sending %d keys", len(values), err, sent)
	}
}
