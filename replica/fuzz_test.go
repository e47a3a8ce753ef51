package replica

import (
	"bytes"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/codec/codectest"
	"github.com/kvd-db/kvd/txn"
)

func FuzzEntry(f *testing.F) {
	f.Add(encodeEntry(&entry{Term: 2, Serial: 3, Commands: [][]byte{[]byte("a"), nil}}))
	f.Add(encodeEntry(&entry{Checkpoint: true}))
	f.Add([]byte{entryFormat + 1, 0x80})
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, data []byte) {
		e, err := decodeEntry(data)
		if err != nil {
			return
		}
		again, err := decodeEntry(encodeEntry(e))
		if data[0] != entryFormat || err != nil || !bytes.Equal(encodeEntry(again), encodeEntry(e)) {
			t.Fatalf("%x decoded to %+v, then to %+v, %v", data, e, again, err)
		}
	})
}

func FuzzMembers(f *testing.F) {
	f.Add(raft.EncodeConfiguration(raft.Configuration{Servers: []raft.Server{{ID: "1", Address: "1"}}}))
	f.Add([]byte{0xc1})
	f.Fuzz(func(_ *testing.T, data []byte) {
		if checkMembers(data) == nil {
			raft.DecodeConfiguration(data) // panics on what the check should have refused
		}
	})
}

func FuzzMessages(f *testing.F) {
	b := []byte("b")
	record := logRecord{Index: 1, Term: 2, Type: 3, Data: b}
	snapshot := snapshotRecord{Index: 1, Term: 2, Members: b, MembersIndex: 3}
	codectest.Fuzz(f,
		codectest.Seed(f, &record),
		codectest.Seed(f, &snapshot),
		codectest.Seed(f, &appendRequest{Term: 1, PrevIndex: 2, PrevTerm: 3, Commit: 4, Entries: []logRecord{record}}),
		codectest.Seed(f, &appendReply{Term: 1, LastIndex: 2, Success: true}),
		codectest.Seed(f, &voteRequest{Term: 1, LastIndex: 2, LastTerm: 3, Trial: true, Transfer: true}),
		codectest.Seed(f, &voteReply{Term: 1, Granted: true}),
		codectest.Seed(f, &voteRecord{Term: 1, Candidate: b}),
		codectest.Seed(f, &timeoutNowRequest{Term: 1}),
		codectest.Seed(f, &termsRequest{Groups: []txn.GroupID{1, 2}}),
		codectest.Seed(f, &termsReply{Terms: []Term{1, 2}}),
		codectest.Seed(f, &snapshotOffer{Transfer: 1, Index: 2}),
		codectest.Seed(f, &snapshotOfferReply{NeedsData: true}),
		codectest.Seed(f, &snapshotChunk{Transfer: 1, Number: 2, Pairs: []txn.Pair{{Key: b, Value: b}}}),
		codectest.Seed(f, &snapshotEnd{Transfer: 1, Chunks: 2, Applied: 3, Record: snapshot, Term: 4}),
		codectest.Seed(f, &checkpoint{Index: 1}),
		codectest.Seed(f, &hashReply{Hash: b}),
		codectest.Seed(f, &boltState{Term: 1, Vote: voteRecord{Term: 1, Candidate: b}, Snapshot: snapshot, Dropping: true}),
	)
}
