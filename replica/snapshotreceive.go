package replica

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// A snapshot is installed beside raft, not through it:
//
//  1. The chunks go to table files, while raft goes on answering heartbeats.
//  2. Raft is stopped.
//  3. The tables replace the group's data, atomically and durably.
//  4. The snapshot is recorded, and a log that disagrees with it is dropped.
//  5. Raft is started from the stores.
//
// A crash after step 3 leaves data that is ahead of the log, which is safe: the data
// is committed state, and entries at or below its applied index are skipped.
// Raft's own order records the snapshot first, and a crash would leave a hole.

// abandonTime is how long the files of a silent transfer are kept.
const abandonTime = time.Minute

// incoming is the transfer being received, if any.
type incoming struct {
	mu       tasks.Mutex // held to use the other fields
	transfer transferID
	tables   *storage.Import
	spans    []storage.Span // the keys that the group owns, besides its records
	chunks   int
	heard    time.Time
}

func (i *incoming) discard() {
	if i.tables != nil {
		_ = i.tables.Close() // leftovers are removed at the next start
	}
	i.transfer = 0
	i.tables = nil
	i.chunks = 0
}

// is reports whether the given transfer is under way.
func (i *incoming) is(transfer transferID) bool { return i.tables != nil && i.transfer == transfer }

// expire discards a transfer whose sender has fallen silent. It does not block.
func (i *incoming) expire() {
	if !i.mu.TryLock() {
		return
	}
	defer i.mu.Unlock()
	if i.tables != nil && time.Since(i.heard) > abandonTime {
		i.discard()
	}
}

// receive runs fn with the incoming transfer locked.
func (r *Replica) receive(ctx context.Context, fn func(*incoming) error) error {
	if err := r.incoming.mu.LockContext(ctx); err != nil {
		return txn.NoReply.Errorf("the request was cancelled")
	}
	defer r.incoming.mu.Unlock()
	if r.stopped.Load() {
		return txn.NotSent.Errorf("the replica has stopped")
	}
	r.incoming.heard = time.Now()
	return fn(&r.incoming)
}

var (
	errWrongTransfer = txn.Aborted.Errorf("the snapshot transfer was superseded")
	errOlderData     = txn.Unavailable.Errorf("the snapshot is older than the data that it would replace")
)

// covers reports whether the replica has sound data up to an index.
func (r *Replica) covers(index Index) bool { return !r.quarantined.Load() && r.appliedIndex() >= index }

// takes reports whether data with the given applied index would replace the
// replica's own. Data never goes back, since keys may have changed hands meanwhile.
func (r *Replica) takes(applied Index) bool { return applied >= r.appliedIndex() && !r.covers(applied) }

// needsOnlyRecord reports whether the offered data is older than the replica's own, and
// the replica has yet to record the snapshot. A crash after step 3 can leave a replica
// in quarantine so. With the record it can store the entries that follow, which the
// leader may have to commit before it has newer data: see asksForRefill.
func (r *Replica) needsOnlyRecord(offer *snapshotOffer) bool {
	dataIsOlder := offer.Index <= offer.Applied && offer.Applied < r.appliedIndex()
	return dataIsOlder && r.store.latestSnapshot().Index < offer.Index
}

func (r *Replica) serveSnapshotOffer(ctx context.Context, node txn.NodeID, offer *snapshotOffer) (*snapshotOfferReply, error) {
	if _, err := r.sender(node, offer.Ends); err != nil {
		return nil, err
	}
	if r.covers(offer.Index) || r.needsOnlyRecord(offer) {
		return &snapshotOfferReply{}, nil
	}
	if offer.Applied != 0 && !r.takes(offer.Applied) {
		return nil, errOlderData
	}
	var spans []storage.Span
	for _, keys := range offer.Spans {
		spans = append(spans, storage.Span(keys))
	}
	// Asking now spares a transfer that could not be installed.
	if err := r.occupy(ctx, spans, func() error { return nil }); err != nil {
		return nil, err
	}
	return &snapshotOfferReply{NeedsData: true}, r.receive(ctx, func(i *incoming) (err error) {
		if i.is(offer.Transfer) {
			return nil
		}
		i.discard()
		i.transfer = offer.Transfer
		i.spans = spans
		name := fmt.Sprintf("%d-%x", r.group, offer.Transfer)
		replaced := slices.Concat(spans, []storage.Span{storage.GroupSpan(r.group)})
		i.tables, err = r.host.config.Engines.NewImport(name, replaced)
		return err
	})
}

func (r *Replica) occupy(ctx context.Context, spans []storage.Span, fn func() error) error {
	switch {
	case len(spans) == 0:
		return fn()
	case r.spanOwner == nil:
		return txn.Invalid.Errorf("group %d has no keys but its own", r.group)
	}
	return r.spanOwner.Occupy(ctx, spans, fn)
}

func (r *Replica) serveSnapshotChunk(ctx context.Context, _ txn.NodeID, chunk *snapshotChunk) (*rpc.Empty, error) {
	return nil, r.receive(ctx, func(i *incoming) error {
		if !i.is(chunk.Transfer) || chunk.Number > i.chunks {
			return errWrongTransfer
		}
		if chunk.Number < i.chunks {
			return nil
		}
		for _, pair := range chunk.Pairs {
			if err := i.tables.Add(pair.Key, pair.Value); err != nil {
				i.discard()
				return err
			}
		}
		i.chunks++
		r.hit(failpoint.SnapshotAfterChunk)
		return nil
	})
}

func (r *Replica) serveSnapshotEnd(ctx context.Context, node txn.NodeID, end *snapshotEnd) (*appendReply, error) {
	if _, err := r.sender(node, end.Ends); err != nil {
		return nil, err
	}
	if term := r.store.currentTerm(); end.Term < term {
		return &appendReply{Term: term}, nil
	}
	if err := checkMembers(end.Record.Members); err != nil {
		return nil, txn.Invalid.Errorf("the snapshot is refused: %v", err)
	}
	err := r.receive(ctx, func(i *incoming) error {
		complete := i.is(end.Transfer) && i.chunks == end.Chunks && end.Applied >= end.Record.Index
		var spans []storage.Span
		switch {
		case !complete && r.appliedIndex() < end.Record.Index:
			return errWrongTransfer
		case !complete && r.store.latestSnapshot().Index >= end.Record.Index:
			return nil
		case complete:
			defer i.discard()
			spans = i.spans
		}
		defer tasks.Signal(r.host.config.Reshaped)
		return r.occupy(ctx, spans, func() error {
			return r.Exclusively(ctx, func() error {
				return r.restart(func() error { return r.install(i, complete, end) })
			})
		})
	})
	return &appendReply{Term: max(end.Term, r.store.currentTerm()), Success: true}, err
}

// install does steps 3 and 4, each unless the replica is already further on.
func (r *Replica) install(i *incoming, complete bool, end *snapshotEnd) error {
	if complete && r.takes(end.Applied) {
		r.hit(failpoint.SnapshotBeforeIngest)
		if err := i.tables.Commit(); err != nil {
			return fmt.Errorf("installing a snapshot: %w", err)
		}
		r.assertPlaced()
		r.hit(failpoint.SnapshotAfterIngest)
		r.logger.Info("installed a snapshot", "index", end.Applied)
		if err := r.endQuarantine(); err != nil {
			return err
		}
	} else if err := r.host.config.Engines.Data.Flush(); err != nil {
		return err
	}
	if r.store.latestSnapshot().Index < end.Record.Index {
		if err := r.store.adopt(end.Record, end.Term); err != nil {
			return fmt.Errorf("recording a snapshot: %w", err)
		}
		r.hit(failpoint.SnapshotAfterRecord)
	}
	r.unsnapshotted.Store(0)
	return r.loadMachine()
}
