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
// Either is safe only once for each txn.Member: a member that began again would
// forget its votes and its entries.

const (
	seedIndex Index = 1
	seedTerm  Term  = 1
)

// Seed adds the records that turn the group's other records in b into its first state.
func Seed(b *pebble.Batch, group txn.GroupID, members Members) error {
	if err := b.Set(storage.Key(group, storage.Applied), storage.Number(seedIndex), nil); err != nil {
		return err
	}
	return b.Set(storage.Key(group, storage.Seed), codec.Encode(&seedRecord{Voters: members.Voters, Learners: members.Learners}), nil)
}

// Stored returns the member as which this node has state for each group. The member
// is zero for a seed that does not name this node.
func (h *Host) Stored() (map[txn.GroupID]txn.Member, error) {
	engines := h.config.Engines
	stored := make(map[txn.GroupID]txn.Member)
	err := storage.ReadEach(engines.Data, storage.Seed, func(group txn.GroupID, seed *seedRecord) {
		stored[group], _ = txn.MemberOn(seed.members(), h.self())
	})
	if err != nil {
		return nil, err
	}
	err = storage.ReadEach(engines.Log, storage.Self, func(group txn.GroupID, self *txn.Member) { stored[group] = *self })
	return stored, err
}

// createIfNew gives a new replica its identity, first term and first members in one
// write. Raft's own BootstrapCluster takes two, and cannot recover from a crash
// between them.
func (r *Replica) createIfNew() error {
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
	if err != nil {
		return err
	}
	if applied > seedIndex {
		// Such a replica has made promises, and must not start over.
		return errors.New("its Raft state is missing")
	}
	var first stateChange
	if seed != nil {
		// The seed must be durable before a snapshot record says that it is.
		if err := engines.Data.Flush(); err != nil {
			return err
		}
		first.term = seedTerm
		first.snapshot = &snapshotRecord{Index: seedIndex, Term: seedTerm, Members: seed.encode(), MembersIndex: seedIndex}
	}
	r.hit(failpoint.ReplicaBeforeBegin)
	return r.store.durable.create(r.self, first)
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

// Erase stops a replica and deletes its own records and its log. The caller must
// never start that member again, and must repeat the call after a crash.
func (h *Host) Erase(group txn.GroupID) error {
	if r := h.replica(group); r != nil {
		h.mu.Lock()
		delete(h.replicas, group)
		h.erasedEntries += r.serial.Load()
		h.mu.Unlock()
		r.stop()
	}
	data := h.config.Engines.Data
	span := storage.GroupSpan(group)
	if err := data.DeleteRange(span.Start, span.End, pebble.NoSync); err != nil {
		return err
	}
	if err := data.Flush(); err != nil {
		return err
	}
	h.config.Failpoints.Hit(failpoint.ReplicaDuringErase, group, txn.ID{})
	if err := h.disk.raftStore(group).erase(); err != nil {
		return err
	}
	// A drained node logs nothing more, so Pebble would never free the space by itself.
	h.tasks.Go(func() { _ = h.config.Engines.Log.Compact(h.tasks.Context(), span.Start, span.End, false) })
	return nil
}

// Context ends when the replica is stopped.
func (r *Replica) Context() context.Context { return r.ctx }
