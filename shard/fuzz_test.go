package shard

import (
	"testing"

	"github.com/kvd-db/kvd/internal/codec/codectest"
	"github.com/kvd-db/kvd/internal/storage/outcomes"
	"github.com/kvd-db/kvd/txn"
)

func FuzzMessages(f *testing.F) {
	id, token, b := txn.ID{1}, txn.Token{Lead: 1, Serial: 2}, []byte("b")
	ref := TxnRef{Age: txn.Age{Since: 1, ID: id}, Token: token}
	view, keys := View{Txn: &ref, ForUpdate: true, At: 1}, txn.Range{Start: b, End: b}
	writes := []txn.Write{{Op: txn.Put, Key: b, Value: b, End: b}}
	codectest.Fuzz(f,
		codectest.Seed(f, &ref),
		codectest.Seed(f, &GetRequest{View: view, Keys: [][]byte{b}}),
		codectest.Seed(f, &GetReply{Token: token, Values: []txn.Value{{Found: true, Data: b}}}),
		codectest.Seed(f, &ScanRequest{View: view, Query: txn.Query{Range: keys, Limit: 1}}),
		codectest.Seed(f, &ScanReply{Token: token, Page: txn.Page{Pairs: []txn.Pair{{Key: b, Value: b}}, Covered: keys}}),
		codectest.Seed(f, &StageRequest{Txn: ref, Number: 1, Writes: Writes{List: writes, ReadAt: 1}}),
		codectest.Seed(f, &SealRequest{Txn: ref, Step: Reseal, Writes: Writes{List: writes, ReadAt: 1}}),
		codectest.Seed(f, &LockReply{Token: token, Sealed: true}),
		codectest.Seed(f, &PrepareRequest{ID: id, Token: token, Timestamp: 1, Coordinator: 2, Writers: [][]byte{b}}),
		codectest.Seed(f, &Decision{ID: id, Outcome: txn.Outcome{Verdict: txn.Abort, Reason: "r"}}),
		codectest.Seed(f, &CommitRequest{Txn: ref, Writes: Writes{List: writes, ReadAt: 1}}),
		codectest.Seed(f, &Footprint{Bytes: 1, Ranges: []txn.Range{keys}}),
		codectest.Seed(f, &TouchRequest{IDs: []txn.ID{id}}),
	)
}

func FuzzCommands(f *testing.F) {
	id, token, b := txn.ID{1}, txn.Token{Lead: 1, Serial: 2}, []byte("b")
	writes := []txn.Write{{Op: txn.Put, Key: b, Value: b, End: b}}
	in := &intent{ID: id, Token: token, Timestamp: 1, Staged: true, Writes: writes, Coordinator: 2, Writers: [][]byte{b}}
	d := &decision{ID: id, Outcome: txn.Outcome{Verdict: txn.Commit, Timestamp: 1}}
	c := &chunk{Token: token, Number: 1, Writes: writes}
	codectest.Fuzz(f,
		codectest.Seed(f, in),
		codectest.Seed(f, c),
		codectest.Seed(f, &command{
			Commit: in, Prepare: in, Finish: d, Fence: d, Stage: c, Discard: &token,
			Collect: &collect{Horizon: 1, Floor: outcomes.Advance{Now: 2, Oldest: 3, Keep: 4}},
		}),
	)
}
