package liveness

import (
	"testing"

	"github.com/kvd-db/kvd/internal/codec/codectest"
	"github.com/kvd-db/kvd/txn"
)

func FuzzReport(f *testing.F) {
	codectest.Fuzz(f, codectest.Seed(f, &Report{
		Wall: 1, Issued: 2, OldestTxn: 3, OldestSnapshot: 4, History: 5, DiskLow: true, Fit: true, Reaches: []txn.NodeID{6},
	}))
}
