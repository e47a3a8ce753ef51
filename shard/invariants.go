package shard

import (
	"bytes"
	"slices"

	"github.com/kvd-db/kvd/internal/invariant"
	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/txn"
)

// assertReleasable checks that logged writes keep their locks until their fate is known.
func (h *holder) assertReleasable() {
	if invariant.Enabled {
		invariant.Check(h.intent == nil || h.decided, "transaction %s loses its locks while its fate is unknown", h.Age.ID)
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
	type owner struct {
		group txn.GroupID
		keys  txn.Range
	}
	var owners []owner
	_ = s.eachClaim(func(group txn.GroupID, d *Descriptor, _ txn.Range) { // A failed read finds nothing.
		if d.serves() {
			owners = append(owners, owner{group, d.Keys})
		}
	})
	slices.SortFunc(owners, func(a, b owner) int { return bytes.Compare(a.keys.Start, b.keys.Start) })
	for i := 1; i < len(owners); i++ {
		a, b := owners[i-1], owners[i]
		invariant.Check(!a.keys.Overlaps(b.keys), "shards %d and %d serve the same keys on one node", a.group, b.group)
	}
}
