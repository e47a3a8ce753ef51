package replica

import (
	"bytes"

	"github.com/kvd-db/kvd/internal/invariant"
	"github.com/kvd-db/kvd/internal/storage"
)

// assertTerm checks that the term never falls.
func (s *store) assertTerm(next Term) {
	if invariant.Enabled {
		invariant.Check(next >= s.currentTerm(), "group %d goes back from term %d to %d", s.group, s.currentTerm(), next)
	}
}

// assertVote checks that there is one vote in a term. The caller holds mu.
func (s *store) assertVote(next voteRecord) {
	if invariant.Enabled {
		same := next.Term == s.vote.Term && bytes.Equal(next.Candidate, s.vote.Candidate)
		invariant.Check(same || next.Term > s.vote.Term,
			"group %d votes for %s in term %d, after %s in term %d", s.group, next.Candidate, next.Term, s.vote.Candidate, s.vote.Term)
	}
}

// assertAppend checks that the log has no gap, and that no entry is written over.
// The caller holds mu.
func (s *store) assertAppend(first Index) {
	if invariant.Enabled {
		end := s.last
		if end == 0 {
			end = s.snapshot.Index
		}
		invariant.Check(first == end+1 || end == 0, "group %d stores entry %d after %d", s.group, first, end)
	}
}

// assertSnapshot checks that the recorded snapshot is not ahead of the data.
func (r *Replica) assertSnapshot() {
	if invariant.Enabled {
		recorded := r.store.latestSnapshot().Index
		invariant.Check(recorded <= r.appliedIndex(), "group %d records a snapshot at %d, and has applied %d", r.group, recorded, r.appliedIndex())
	}
}

// assertPlaced checks that installed data is not older than the replica's place in the group.
func (r *Replica) assertPlaced() {
	if invariant.Enabled {
		placed, err := hasPlaced(r.host.config.Engines.Data, r.group, r.self)
		invariant.Check(placed || err != nil, "member %v of group %d has installed data from before it was placed", r.self, r.group)
	}
}

// assertCurrent checks that a Lead serves only from data that holds its first entry.
func (l *Lead) assertCurrent() {
	if invariant.Enabled {
		r := l.replica
		applied, err := storage.ReadNumber[Index](r.host.config.Engines.Data, storage.Key(r.group, storage.Applied))
		invariant.Check(err != nil || l.first > 0 && applied >= l.first, "group %d serves from entry %d, before its first, %d", r.group, applied, l.first)
	}
}

// assertIdle checks that a Lead has only one entry in flight.
func (l *Lead) assertIdle() {
	if invariant.Enabled {
		invariant.Check(l.awaited.Load() == 0, "group %d has two entries in flight", l.replica.group)
	}
}
