package replica

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// Machine is the replicated state of a group. It lives in the data engine, in
// the group's own records and, if it is a SpanOwner, in other keys too.
type Machine interface {
	// Load rebuilds what is kept in memory, at start and after a snapshot.
	Load() error
	// Apply adds the effect of one entry's commands to b, and returns one
	// outcome for each. It uses no clock, randomness, network or map order.
	// An error stops the node, except that ErrMissingData stops only the replica.
	Apply(b *pebble.Batch, commands [][]byte) ([]txn.Outcome, error)
	// Lead starts serving as the leader, until the Lead ends.
	Lead(l *Lead) error
}

// SpanOwner is a Machine with keys that can pass from one group to another.
type SpanOwner interface {
	// Spans returns the keys that the group owns, as of a view.
	Spans(view pebble.Reader) ([]storage.Span, error)
	// Occupy runs fn while no other group of this node owns a key of the spans.
	// It fails if another group does.
	Occupy(ctx context.Context, spans []storage.Span, fn func() error) error
	// Pins reports whether the log must not be cut now.
	Pins() bool
	// Comparable passes visit the part of the keys on which replicas must agree.
	Comparable(view pebble.Reader, visit func(key, value []byte) error) error
}

// entryFormat is the first byte of an entry, and the newest that this build knows.
const entryFormat = 1

func encodeEntry(e *entry) []byte {
	data, err := e.MarshalMsg(append(make([]byte, 0, 1+e.Msgsize()), entryFormat))
	if err != nil {
		panic(err) // no field of an entry can fail to encode
	}
	return data
}

func decodeEntry(data []byte) (*entry, error) {
	switch {
	case len(data) == 0:
		return nil, errors.New("it is empty")
	case data[0] != entryFormat:
		return nil, fmt.Errorf("it has format %d, and this kvd knows format %d; %w", data[0], entryFormat, storage.ErrNewerFormat)
	}
	return codec.Decode[entry](data[1:])
}

// fsm is the Replica as raft sees it.
type fsm struct{ *Replica }

func (f fsm) Apply(log *raft.Log) any { return f.ApplyBatch([]*raft.Log{log})[0] }

func (f fsm) ApplyBatch(logs []*raft.Log) []any {
	for _, log := range logs {
		f.unsnapshotted.Add(int64(len(log.Data)) + entryOverhead)
		// After a restart raft replays from its snapshot, and the data is ahead of that.
		if Index(log.Index) <= f.appliedIndex() || f.quarantined.Load() {
			continue
		}
		err := f.apply(log)
		if errors.Is(err, ErrMissingData) {
			err = f.quarantine(err)
		}
		if err != nil {
			f.halt(fmt.Errorf("applying entry %d: %w", log.Index, err))
		}
	}
	return make([]any, len(logs))
}

// apply applies one entry, and then tells whoever waits for it.
func (f fsm) apply(log *raft.Log) (err error) {
	index := Index(log.Index)
	e := &entry{}
	if log.Type == raft.LogCommand {
		if e, err = decodeEntry(log.Data); err != nil {
			return err
		}
	}
	proposedInItsTerm := e.Term == Term(log.Term)
	if !proposedInItsTerm {
		e = &entry{} // It only advances the applied index: see entry.Term.
	}
	outcomes, err := f.commit(index, e)
	if err != nil {
		return err
	}

	if e.Checkpoint {
		f.startHash(index)
	}
	if e.Last {
		tasks.Signal(f.host.config.Reshaped)
	}
	if l := f.lead.Load(); l != nil && l.term == e.Term {
		l.noteApplied(e.Serial, result{index, outcomes})
	}
	return nil
}

// commit writes an entry's effect and its index in one batch, so that a crash
// cannot part the two. After an error it has written nothing.
func (f fsm) commit(index Index, e *entry) (outcomes []txn.Outcome, err error) {
	b := f.host.config.Engines.Data.NewBatch()
	defer func() { _ = b.Close() }()
	if len(e.Commands) > 0 {
		if outcomes, err = f.machine.Apply(b, e.Commands); err != nil {
			return nil, err
		}
	}
	if uint64(e.Order) > f.order.Load() {
		f.order.Store(uint64(e.Order))
		if err := b.Set(storage.Key(f.group, storage.Order), storage.Number(e.Order), nil); err != nil {
			return nil, err
		}
	}
	if err := b.Set(storage.Key(f.group, storage.Applied), storage.Number(index), nil); err != nil {
		return nil, err
	}
	if err := b.Commit(pebble.NoSync); err != nil {
		return nil, err
	}
	f.applied.Store(uint64(index))
	return outcomes, nil
}

var errPinned = errors.New("the log must not be cut now")

// Snapshot has nothing to copy: see snapshotstore.go. Raft calls it between two
// entries and takes the index of the first, so only here can it be known whether
// the log may be cut at that index.
func (f fsm) Snapshot() (raft.FSMSnapshot, error) {
	if f.quarantined.Load() || f.spanOwner != nil && f.spanOwner.Pins() {
		return nil, errPinned
	}
	return f, nil
}

func (f fsm) Persist(raft.SnapshotSink) error { return f.host.config.Engines.Data.Flush() }
func (f fsm) Release()                        {}

// Restore is never reached, because snapshots are installed while raft is stopped.
func (f fsm) Restore(io.ReadCloser) error {
	return errors.New("raft was handed a snapshot to restore")
}
