package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// A replica begins in one of two ways:
//
//   - From a seed: the group's first state, which every founding member writes
//     alike into its data engine. It counts as a snapshot at index 1.
//   - Blank. No log holds entry 1, so a blank replica is always sent a snapshot.
//
// Either is safe only once for each txn.Member, since it forgets nothing then.

const seedIndex Index = 1

// Seed adds to b what makes the group's other records in it a first state.
func Seed(b *pebble.Batch, group txn.GroupID, members Members) error {
	return errors.Join(
		b.Set(storage.Key(group, storage.Applied), storage.Number(seedIndex), nil),
		b.Set(storage.Key(group, storage.Seed), codec.Encode(&seedRecord{Voters: members.Voters, Learners: members.Learners}), nil))
}

// Stored returns the member as which this node has state for each group. That is
// zero for a seed that does not name this node.
func (h *Host) Stored() (map[txn.GroupID]txn.Member, error) {
	engines, stored := h.config.Engines, make(map[txn.GroupID]txn.Member)
	seeds := storage.ReadEach(engines.Data, storage.Seed, func(group txn.GroupID, seed *seedRecord) {
		stored[group], _ = txn.MemberOn(seed.members(), h.self())
	})
	return stored, errors.Join(seeds, storage.ReadEach(engines.Log, storage.Self, func(group txn.GroupID, self *txn.Member) { stored[group] = *self }))
}

// begin gives a new replica its identity, first term and first members in one
// write. Raft's own BootstrapCluster takes two, and cannot recover from a crash
// between them.
func (r *Replica) begin() error {
	engines := r.host.config.Engines
	switch self, err := storage.Read[txn.Member](engines.Log, storage.Key(r.group, storage.Self)); {
	case err != nil:
		return err
	case self != nil && *self != r.self:
		return fmt.Errorf("its state belongs to member %v, not %v", *self, r.self)
	case self != nil:
		return nil
	}
	seed, err := storage.Read[seedRecord](engines.Data, storage.Key(r.group, storage.Seed))
	if err != nil {
		return err
	}
	applied, err := storage.ReadNumber[Index](engines.Data, storage.Key(r.group, storage.Applied))
	if err == nil && applied > seedIndex {
		// Such a replica has made promises, and must not start over.
		err = errors.New("its Raft state is missing")
	} else if err == nil && seed != nil {
		err = engines.Data.Flush()
	}
	if err != nil {
		return err
	}
	r.hit(failpoint.ReplicaBeforeBegin)
	return r.host.disk.write(func(b *pebble.Batch) error {
		err := b.Set(storage.Key(r.group, storage.Self), codec.Encode(&r.self), nil)
		if seed == nil {
			return err
		}
		first := snapshotRecord{Index: seedIndex, Term: 1, Members: seed.encode(), MembersIndex: seedIndex}
		return errors.Join(err,
			b.Set(storage.Key(r.group, storage.Term), storage.Number(first.Term), nil),
			b.Set(storage.Key(r.group, storage.Snapshot), codec.Encode(&first), nil))
	})
}

func (s *seedRecord) members() []txn.Member { return slices.Concat(s.Voters, s.Learners) }

func (s *seedRecord) encode() []byte {
	var configuration raft.Configuration
	for suffrage, members := range [][]txn.Member{raft.Voter: s.Voters, raft.Nonvoter: s.Learners} {
		for _, m := range members {
			configuration.Servers = append(configuration.Servers,
				raft.Server{Suffrage: raft.ServerSuffrage(suffrage), ID: serverID(m), Address: raft.ServerAddress(serverID(m))})
		}
	}
	return raft.EncodeConfiguration(configuration)
}

// Runs reports whether the node has a running replica of the group.
func (h *Host) Runs(group txn.GroupID) bool { return h.replica(group) != nil }

// Prefer names the node that should lead a group when it can.
func (h *Host) Prefer(group txn.GroupID, node txn.NodeID) {
	if r := h.replica(group); r != nil {
		r.preferred.Store(uint32(node))
	}
}

// Erase stops a replica and deletes its own records and its log. The caller must
// never start that member again, and must repeat this after a crash.
func (h *Host) Erase(group txn.GroupID) error {
	if r := h.replica(group); r != nil {
		h.mu.Lock()
		delete(h.replicas, group)
		h.retired += r.serial.Load()
		h.mu.Unlock()
		r.stop()
	}
	data, span := h.config.Engines.Data, storage.GroupSpan(group)
	if err := errors.Join(data.DeleteRange(span.Start, span.End, pebble.NoSync), data.Flush()); err != nil {
		return err
	}
	h.config.Failpoints.Hit(failpoint.ReplicaDuringErase, group, txn.ID{})
	if err := h.disk.write(func(b *pebble.Batch) error { return b.DeleteRange(span.Start, span.End, nil) }); err != nil {
		return err
	}
	// A drained node logs nothing more, so Pebble would never get to this.
	h.tasks.Go(func() { _ = h.config.Engines.Log.Compact(h.tasks.Context(), span.Start, span.End, false) })
	return nil
}

// Context ends when the replica is stopped.
func (r *Replica) Context() context.Context { return r.ctx }
