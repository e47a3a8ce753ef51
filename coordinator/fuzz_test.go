package coordinator

import (
	"testing"

	"github.com/kvd-db/kvd/internal/codec/codectest"
	"github.com/kvd-db/kvd/internal/storage/outcomes"
	"github.com/kvd-db/kvd/txn"
)

func FuzzMessages(f *testing.F) {
	id := txn.ID{1}
	d := &decision{ID: id, Outcome: txn.Outcome{Verdict: txn.Commit, Timestamp: 1}, Writers: []txn.Range{{Start: id[:]}}}
	codectest.Fuzz(f,
		codectest.Seed(f, &CommitRequest{ID: id, Timestamp: 1, Participants: []Participant{{Shard: 2, Token: txn.Token{Lead: 3}, Writes: &d.Writers[0]}}}),
		codectest.Seed(f, &OutcomeRequest{ID: id, Reason: "r"}),
		codectest.Seed(f, d),
		codectest.Seed(f, &command{Decide: d, DecidePrepared: &DecidePreparedRequest{ID: id, Commit: true}, Done: []txn.ID{id}, Advance: &outcomes.Advance{Now: 1, Oldest: 2, Keep: 3}}),
	)
}
