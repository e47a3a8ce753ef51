package shard

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/txn"
)

// A group applies one entry at a time, so an entry that wrote millions of versions
// would hold up every other write to the shard. A large transaction therefore
// commits through a coordinator, even if it touches one shard. Once it is decided,
// the leader logs its versions in small pieces, between which other entries pass:
//
//	PREPARE T
//	PREPARE P (some writes), FINISH P (commit)                    one entry for each piece
//	FINISH T (abort), PREPARE T (no writes), FINISH T (commit)    one last entry
//
// P is an id of no transaction, and has T's timestamp. The last entry records T
// as committed without going through its writes again. To a replica these are
// ordinary commands, so snapshots, hashes and replays need not know of pieces.
//
// Invariants:
//
//  1. Pieces are logged only after the decision to commit, so none is ever undone.
//  2. T stays prepared until the last entry. So its keys stay locked, under any
//     leader and across a split, and nobody reads a part of it.
//  3. Writing a version twice changes nothing. So whoever finds T prepared can
//     start again, in pieces or with a plain FINISH.
//  4. The commands of one entry take effect together. So P is never found prepared,
//     and T is never found neither prepared nor committed.

// pieceBytes is how much of a range deletion makes a piece, counted as for largeBytes.
const pieceBytes = 256 << 10

// bulkCommit is the work of committing a bulky transaction that has been decided.
type bulkCommit struct {
	leader *leader
	intent *intent
	// pieceID is born at time zero, so its outcome is the first to be forgotten.
	pieceID txn.ID
	done    chan struct{}
}

// beginBulkCommitLocked commits h in the background.
func (l *leader) beginBulkCommitLocked(h *holder) *bulkCommit {
	c := &bulkCommit{leader: l, intent: h.intent, pieceID: txn.NewID(0, 0, txn.Traits{}), done: make(chan struct{})}
	h.startApplying()
	l.bulkCommits++
	l.config.Tasks.Go(func() {
		last := c.writePieces()
		l.proposeTogether(last, func() {
			l.mu.Lock()
			defer l.mu.Unlock()
			delete(l.finishing, c.intent.ID)
			l.bulkCommits--
			l.machine.written.forget(func(token txn.Token) bool { return token == c.intent.Token })
			l.releaseDecidedLocked(h, true)
			close(c.done)
		})
	})
	return c
}

// Wait returns once the last entry has been applied.
func (c *bulkCommit) Wait(ctx context.Context) (txn.Outcome, error) {
	return txn.Outcome{}, c.leader.lead.Await(ctx, c.done)
}

// writePieces logs the pieces, if the transaction is large, and returns the
// commands that end it. A plain FINISH is right after any number of pieces, so an
// error needs no other handling: either the Lead has ended, or the engine has
// failed and applying that FINISH reports it.
func (c *bulkCommit) writePieces() []command {
	m, in := c.leader.machine, c.intent
	plainFinish := []command{finishCommand(in.ID, txn.Commit)}
	var footprint Footprint
	err := m.eachChunk(in, func(writes []txn.Write) error {
		footprint.Add(writes)
		return nil
	})
	if err != nil {
		return plainFinish
	}
	if large, err := m.isLarge(footprint); err != nil || !large {
		return plainFinish
	}
	// The single keys go first, because the range deletions must see and spare them.
	if err := c.writeKeys(); err != nil {
		return plainFinish
	}
	if err := c.deleteRanges(footprint.Ranges); err != nil {
		return plainFinish
	}
	return append([]command{finishCommand(in.ID, txn.Abort)}, c.commitCommands(in.ID, nil)...)
}

// writeKeys makes a piece of each chunk's puts and deletes.
func (c *bulkCommit) writeKeys() error {
	m, in := c.leader.machine, c.intent
	write := func(writes []txn.Write) error {
		return c.writePiece(slices.DeleteFunc(slices.Clone(writes), func(w txn.Write) bool { return w.Op.Ranged() }))
	}
	if in.Staged {
		err := storage.ReadAll(m.db, m.stagedSpan(in.Token), func(staged *chunk) error {
			if staged.Number < m.written.get(in.Token) {
				return nil
			}
			if err := write(staged.Writes); err != nil {
				return err
			}
			m.written.set(in.Token, staged.Number+1)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return write(in.Writes)
}

func (c *bulkCommit) deleteRanges(ranges []txn.Range) error {
	var joined txn.RangeSet
	for _, keys := range ranges {
		joined.Add(keys)
	}
	var piece []txn.Write
	room := pieceBytes
	for keys := range joined.All() {
		for more := true; more; {
			next, err := mvcc.Expand(c.leader.machine.db, keys, c.intent.Timestamp, room)
			if err != nil {
				return err
			}
			keys, more = next.Rest, next.More
			piece = append(piece, next.Deletes...)
			room -= next.Bytes
			if room > 0 {
				continue
			}
			if err := c.writePiece(piece); err != nil {
				return err
			}
			piece = piece[:0]
			room = pieceBytes
		}
	}
	return c.writePiece(piece)
}

// writePiece waits for its entry, so that no other write queues behind more than one piece.
func (c *bulkCommit) writePiece(writes []txn.Write) error {
	l := c.leader
	if len(writes) == 0 {
		return l.lead.Err()
	}
	entry := l.proposeTogether(c.commitCommands(c.pieceID, writes), nil)
	if _, err := entry.Wait(l.lead.Context()); err != nil {
		return err
	}
	l.hit(failpoint.ShardAfterPiece, c.intent.ID)
	return nil
}

// commitCommands returns commands that commit writes at the transaction's timestamp.
// A single Commit command would not do, since the table of outcomes may refuse its id.
func (c *bulkCommit) commitCommands(id txn.ID, writes []txn.Write) []command {
	in := &intent{ID: id, Timestamp: c.intent.Timestamp, Writes: writes, Coordinator: c.intent.Coordinator}
	return []command{{Prepare: in}, finishCommand(id, txn.Commit)}
}

// writtenChunks counts the staged chunks that this replica has logged as pieces, by
// token. It outlives a Lead: each refused split ends a Lead, and a commit that always
// started again might never get through between two attempts to split.
type writtenChunks struct {
	mu     sync.Mutex
	counts map[txn.Token]int
}

func (w *writtenChunks) get(token txn.Token) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.counts[token]
}

func (w *writtenChunks) set(token txn.Token, count int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.counts == nil {
		w.counts = make(map[txn.Token]int)
	}
	w.counts[token] = count
}

func (w *writtenChunks) forget(ended func(txn.Token) bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	maps.DeleteFunc(w.counts, func(token txn.Token, _ int) bool { return ended(token) })
}
