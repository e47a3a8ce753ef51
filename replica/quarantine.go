package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// A replica whose data is known to be wrong goes into quarantine, which outlasts
// a restart. Until a snapshot has replaced that data:
//
//   - It applies nothing, cuts no log, and neither leads nor stands for election.
//   - It answers appends as a blank replica does, so the leader sends the snapshot.
//   - It still votes, because its term, its vote and its log are promises to others.
//
// The node's other replicas go on.

// ErrMissingData is for Machine.Apply to say that this replica, unlike the others,
// lacks data that the entry needs. The entry is not applied.
var ErrMissingData = errors.New("the replica lacks data that an entry needs")

var errQuarantined = txn.Unavailable.Errorf("its data is wrong, and it is waiting for a fresh copy")

func (r *Replica) quarantineKey() []byte { return storage.Key(r.group, storage.Quarantine) }

func (r *Replica) loadQuarantine() error {
	at, err := storage.ReadNumber[Index](r.host.config.Engines.Log, r.quarantineKey())
	r.quarantined.Store(at != 0)
	return err
}

func (r *Replica) quarantine(reason error) error {
	if r.quarantined.Swap(true) {
		return nil
	}
	if l := r.lead.Load(); l != nil {
		l.end()
	}
	r.host.quarantines.Add(1)
	r.logger.Error("THIS REPLICA IS WRONG: it has stopped serving, and will be refilled from the leader; check this machine's disk and memory", "reason", reason)
	return r.host.disk.write(func(b *pebble.Batch) error {
		return b.Set(r.quarantineKey(), storage.Number(r.appliedIndex()), nil)
	})
}

// asksForRefill reports whether to answer an append as a blank replica would.
//
// A replica takes no data that is older than its own. A leader that has not yet
// committed as far has only such data, and may need this replica to commit more. So
// the replica stores that leader's entries, and does not apply them.
func (r *Replica) asksForRefill(req *appendRequest) bool {
	return r.quarantined.Load() && (req.heartbeat() || req.Commit >= r.appliedIndex())
}

// endQuarantine follows the install of a snapshot, while raft is stopped.
func (r *Replica) endQuarantine() error {
	r.hashes.forget()
	if !r.quarantined.Load() {
		return nil
	}
	// The engine hides a failed write, and the new data must be durable first.
	if err := r.host.config.Engines.Err(); err != nil {
		return err
	}
	err := r.host.disk.write(func(b *pebble.Batch) error { return b.Delete(r.quarantineKey(), nil) })
	if err != nil {
		return err
	}
	r.quarantined.Store(false)
	r.logger.Warn("the replica has been refilled, and serves again")
	return nil
}

// Outvote tells a replica the hash that a majority of voters have at a checkpoint.
// It goes into quarantine if its own hash differs.
func Outvote(ctx context.Context, member rpc.Caller, index Index, hash []byte) error {
	_, err := outvoteMethod.Call(ctx, member, &verdict{Index: index, Hash: hash})
	return err
}

// serveOutvote ignores a late copy, because a refill drops the old data's hashes.
func (r *Replica) serveOutvote(ctx context.Context, _ txn.NodeID, v *verdict) (*rpc.Empty, error) {
	return nil, r.Exclusively(ctx, func() error {
		h := r.hashes.find(v.Index)
		if h == nil || h.result() == nil || bytes.Equal(h.result(), v.Hash) {
			return nil
		}
		return r.quarantine(fmt.Errorf("its state at entry %d is not that of the majority", v.Index))
	})
}

// Quarantined returns the groups whose replicas here are in quarantine.
func (h *Host) Quarantined() (groups []txn.GroupID) {
	for _, r := range h.all() {
		if r.quarantined.Load() {
			groups = append(groups, r.group)
		}
	}
	return groups
}

// Quarantines counts the times that a replica here has gone into quarantine.
func (h *Host) Quarantines() uint64 { return h.quarantines.Load() }
