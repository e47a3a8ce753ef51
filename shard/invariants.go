package shard

import (
	"bytes"
	"slices"

	"github.com/kvd-db/kvd/internal/invariant"
	"github.com/kvd-db/kvd/internal/storage/mvcc"
)

// assertCanBecome checks a holder's change of state. Above all, logged writes must keep
// their locks until their fate is known.
func (h *holder) assertCanBecome(next holderState) {
	if invariant.Enabled {
		invariant.Check(h.state.canBecome(next), "transaction %s goes from holder state %d to %d", h.Age.ID, h.state, next)
	}
}

// assertOwned checks that a shard logs writes only to the keys that it serves.
func (m *machine) assertOwned(in *intent) {
	if !invariant.Enabled {
		return
	}
	shape := m.shape.Load()
	for _, w := range in.Writes {
		invariant.Check(shape.serves() && shape.Keys.Covers(w.Range()), "shard %d applies a write of transaction %s to keys that it does not serve", m.group, in.ID)
	}
}

// assertLatest checks that the order of timestamps is the order of commits.
func (m *machine) assertLatest(in *intent) {
	if !invariant.Enabled {
		return
	}
	for _, w := range in.Writes {
		if !w.Op.Ranged() {
			later, _ := mvcc.WrittenSince(m.db, w.Range(), in.Timestamp) // A failed read finds nothing.
			invariant.Check(later == nil, "shard %d commits transaction %s beneath a later version", m.group, in.ID)
		}
	}
}

// assertDisjoint checks that no two replicas on a node serve the same key.
func (s *Service) assertDisjoint() {
	if !invariant.Enabled {
		return
	}
	owners, _ := s.owners() // A failed read finds nothing.
	owners = slices.DeleteFunc(owners, func(o owner) bool { return !o.shape.serves() })
	slices.SortFunc(owners, func(a, b owner) int { return bytes.Compare(a.shape.Keys.Start, b.shape.Keys.Start) })
	for i := 1; i < len(owners); i++ {
		a, b := owners[i-1], owners[i]
		invariant.Check(!a.shape.Keys.Overlaps(b.shape.Keys), "shards %d and %d serve the same keys on one node", a.group, b.group)
	}
}
