package shard

import (
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/internal/storage/outcomes"
	"github.com/kvd-db/kvd/internal/storage/pending"
	"github.com/kvd-db/kvd/txn"
)

// machine is a shard's replicated state: versions, prepared transactions,
// staged chunks, outcomes, and the horizon.
type machine struct {
	service *Service
	db      *pebble.DB
	group   txn.GroupID
	since   txn.Version // when this replica was placed
	shape   atomic.Pointer[Descriptor]

	// Only the applying goroutine uses these.
	outcomes *outcomes.Table
	prepared *pending.Set[intent, *intent]

	// horizon rises before any version is swept, so a read that finds itself
	// at or above it after reading has missed nothing.
	horizon atomic.Int64
	// unswept is the highest timestamp that may have left something to sweep.
	unswept atomic.Int64

	written writtenChunks
}

func (m *machine) horizonKey() []byte { return storage.Key(m.group, storage.Horizon) }

func (m *machine) stagedSpan(token txn.Token) storage.Span {
	start := storage.Key(m.group, storage.Staged, slices.Concat(storage.Number(token.Lead), storage.Number(token.Serial))...)
	return storage.Span{Start: slices.Clip(start), End: slices.Concat(start, []byte{0xff})}
}

func (m *machine) Load() (err error) {
	m.outcomes, err = outcomes.Load(m.db, m.group)
	if err != nil {
		return err
	}
	horizon, err := storage.ReadNumber[int64](m.db, m.horizonKey())
	if err != nil {
		return err
	}
	shape, err := readDescriptor(m.db, m.group)
	if err != nil {
		return err
	}
	m.shape.Store(shape)
	m.horizon.Store(horizon)
	m.unswept.Store(unknownWrites)
	m.prepared, err = pending.Load[intent](m.db, m.group)
	return err
}

// eachChunk passes visit all of an intent's writes, in order.
func (m *machine) eachChunk(in *intent, visit func([]txn.Write) error) error {
	if in.Staged {
		if err := storage.ReadAll(m.db, m.stagedSpan(in.Token), func(c *chunk) error { return visit(c.Writes) }); err != nil {
			return err
		}
	}
	return visit(in.Writes)
}

func (m *machine) Apply(b *pebble.Batch, commands [][]byte) ([]txn.Outcome, error) {
	results := make([]txn.Outcome, len(commands))
	for i, data := range commands {
		c, err := codec.DecodeOwn[command](data)
		if err != nil {
			return nil, err
		}
		results[i], err = m.apply(b, c)
		if err != nil {
			return nil, err
		}
	}
	return results, m.flush(b)
}

func (m *machine) flush(b *pebble.Batch) error {
	if err := m.outcomes.Flush(b); err != nil {
		return err
	}
	return m.prepared.Flush(b)
}

func (m *machine) apply(b *pebble.Batch, c *command) (outcome txn.Outcome, err error) {
	switch {
	case c.Commit != nil:
		return m.commit(b, c.Commit)
	case c.Prepare != nil:
		m.prepare(c.Prepare)
	case c.Finish != nil:
		err = m.finish(b, c.Finish)
	case c.Fence != nil:
		return m.fence(b, c.Fence)
	case c.Refuse != nil:
		return m.refuse(c.Refuse)
	case c.Reshape != nil:
		err = m.reshape(b, c.Reshape)
	case c.Stage != nil:
		err = m.stage(b, c.Stage)
	case c.Discard != nil:
		err = m.discard(b, *c.Discard)
	case c.Collect != nil:
		err = m.collect(b, c.Collect)
	default:
		err = fmt.Errorf("the shard command is of an unknown kind; %w", storage.ErrNewerFormat)
	}
	return outcome, err
}

// commit applies a one-phase commit, unless the transaction already has an outcome.
func (m *machine) commit(b *pebble.Batch, in *intent) (txn.Outcome, error) {
	outcome, first, err := m.outcomes.Record(in.ID, txn.Outcome{Verdict: txn.Commit, Timestamp: in.Timestamp})
	if err != nil {
		return outcome, err
	}
	return outcome, m.applyIntent(b, in, first)
}

// fence stops only a one-phase commit. It never undoes a PREPARE,
// whose fate is the coordinator's.
func (m *machine) fence(b *pebble.Batch, d *decision) (txn.Outcome, error) {
	outcome, _, err := m.outcomes.Record(d.ID, d.Outcome)
	if err != nil {
		return outcome, err
	}
	// Whoever meets a frozen shard fences again once the merge has ended.
	if d.Lasting && outcome.Verdict == txn.Abort && m.shape.Load().serves() {
		err = m.outcomes.MarkFence(b, d.ID)
	}
	return outcome, err
}

// refuse says Abort only if the transaction cannot have committed on these keys.
func (m *machine) refuse(d *decision) (txn.Outcome, error) {
	if m.prepared.Get(d.ID) != nil {
		return txn.Outcome{}, nil
	}
	outcome, _, err := m.outcomes.Record(d.ID, d.Outcome)
	if outcome.Verdict != txn.Commit && d.ID.Birth() <= m.shape.Load().Inherited {
		outcome = txn.Outcome{Verdict: txn.Forgotten}
	}
	return outcome, err
}

func (m *machine) prepare(in *intent) {
	m.assertOwned(in)
	if m.prepared.Get(in.ID) == nil {
		m.prepared.Put(in)
	}
}

func (m *machine) finish(b *pebble.Batch, d *decision) error {
	in := m.prepared.Get(d.ID)
	if in == nil {
		return nil
	}
	m.prepared.Remove(d.ID)
	if d.Outcome.Verdict == txn.Commit {
		// Without this record the shard would later pass for one that never voted.
		m.outcomes.Overrule(d.ID, txn.Outcome{Verdict: txn.Commit, Timestamp: in.Timestamp})
	}
	return m.applyIntent(b, in, d.Outcome.Verdict == txn.Commit)
}

// applyIntent turns an intent's writes into versions, or drops them.
func (m *machine) applyIntent(b *pebble.Batch, in *intent, commit bool) error {
	if commit {
		m.assertOwned(in)
		m.assertLatest(in)
		m.noteWrite(in.Timestamp)
		if err := m.write(b, in); err != nil {
			return err
		}
	}
	if in.Staged {
		return m.discard(b, in.Token)
	}
	return nil
}

func (m *machine) write(b *pebble.Batch, in *intent) error {
	if in.bulky() {
		bulk := mvcc.NewBulk(m.db, in.Timestamp)
		if err := m.eachChunk(in, bulk.Write); err != nil {
			bulk.Discard()
			return err
		}
		return bulk.Close()
	}
	for _, w := range in.Writes {
		if err := mvcc.Add(b, w, in.Timestamp); err != nil {
			return err
		}
	}
	return nil
}

func (m *machine) stage(b *pebble.Batch, c *chunk) error {
	key := append(m.stagedSpan(c.Token).Start, storage.Number(uint64(c.Number))...)
	return b.Set(key, codec.Encode(c), nil)
}

func (m *machine) discard(b *pebble.Batch, token txn.Token) error {
	span := m.stagedSpan(token)
	return b.DeleteRange(span.Start, span.End, nil)
}

func (m *machine) collect(b *pebble.Batch, c *collect) error {
	if _, err := m.outcomes.Advance(b, c.Floor); err != nil {
		return err
	}
	if !m.shape.Load().serves() {
		return nil
	}
	return m.raiseHorizon(b, c.Horizon)
}

func (m *machine) raiseHorizon(b *pebble.Batch, horizon txn.Timestamp) error {
	if int64(horizon) <= m.horizon.Load() {
		return nil
	}
	m.horizon.Store(int64(horizon))
	return b.Set(m.horizonKey(), storage.Number(horizon), nil)
}
