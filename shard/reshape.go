package shard

import (
	"context"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/pending"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

// Keys change hands by a Reshape command. Versions name no shard, so none is
// copied: only the prepared transactions, the fences and the horizon follow.
//
//  1. A Reshape is the last command of its Lead. So a Lead has one descriptor
//     for life, stops serving when it proposes a Reshape, and its locks die with it.
//  2. A Reshape takes effect only if its generation is above the shard's. So a
//     copy, or a late arrival, does nothing.
//  3. A shard refuses to give keys away while a staged transaction is prepared,
//     because the chunks would have to be copied. It then only takes the generation.

// serves reports whether the shard answers for its keys.
func (d *Descriptor) serves() bool { return !d.Frozen && !d.Retired }

func readDescriptor(r pebble.Reader, group txn.GroupID) (*Descriptor, error) {
	d, err := storage.Read[Descriptor](r, storage.Key(group, storage.Descriptor))
	if d == nil {
		d = &Descriptor{Retired: true} // a blank replica has no keys
	}
	return d, err
}

// Seed adds a shard's first state to b.
func Seed(b *pebble.Batch, group txn.GroupID, d *Descriptor) error {
	return b.Set(storage.Key(group, storage.Descriptor), codec.Encode(d), nil)
}

// reshape returns the descriptor once the command has been applied.
func (l *leader) reshape(ctx context.Context, req *ReshapeRequest) (*Descriptor, error) {
	if req.Generation <= l.shape.Generation {
		return l.shape, nil
	}
	if req.Op < Split || req.Op > Reset {
		return nil, txn.Invalid.Errorf("unknown change of shape %d", req.Op)
	}
	// The merge needs every replica, and the shard would not serve while it waited for one.
	if req.Op == Freeze && !l.lead.CaughtUp() {
		return nil, txn.Unavailable.Errorf("a replica of shard %d is down or behind", l.lead.Group())
	}
	l.hit(failpoint.ShardBeforeReshape, txn.ID{})
	l.mu.Lock()
	entry := l.lead.ProposeLast(codec.Encode(&command{Reshape: req}))
	l.mu.Unlock()
	_, err := entry.Wait(ctx)
	if now := l.machine.shape.Load(); now.Generation >= req.Generation {
		l.hit(failpoint.ShardAfterReshape, txn.ID{})
		return now, nil
	}
	return nil, err
}

func (m *machine) reshape(b *pebble.Batch, req *ReshapeRequest) (err error) {
	d := *m.shape.Load()
	if req.Generation <= d.Generation {
		return nil
	}
	// The generation is still that of the Expect. A replica that was placed after
	// the Expect was never asked whether it is Ready, and has none of the expected versions.
	if req.Op == Absorb && d.Expects != nil && m.since > d.Generation {
		return fmt.Errorf("%w: it was placed after a merge began, and has only the left shard's keys", replica.ErrMissingData)
	}
	d.Generation = req.Generation
	switch {
	case d.Retired:
	case req.Op == Split && d.serves() && d.Keys.Contains(req.Keys.Start):
		err = m.split(b, &d, req)
	case req.Op == Expect:
		d.Expects = &req.Keys
	case req.Op == Freeze:
		err = m.freeze(&d)
	case req.Op == Absorb && d.Expects != nil && req.Handoff != nil:
		d.Keys.End = d.Expects.End
		d.Expects = nil
		err = m.inherit(b, &d, req.Handoff)
	case req.Op == Retire:
		err = m.retire(&d)
	case req.Op == Reset:
		d.Frozen = false
		d.Expects = nil
	}
	if err != nil {
		return err
	}
	m.shape.Store(&d)
	return Seed(b, m.group, &d)
}

// split gives the keys from req.Keys.Start on to a new shard, and seeds this node's
// replica of that shard. It shrinks d, unless it refuses.
func (m *machine) split(b *pebble.Batch, d *Descriptor, req *ReshapeRequest) error {
	handoff, err := m.readHandoff(m.db, d)
	if err != nil || handoff.staged() {
		return err
	}
	given := &Descriptor{Generation: d.Generation, Keys: txn.Range{Start: req.Keys.Start, End: d.Keys.End}}
	d.Keys.End = req.Keys.Start
	for i, in := range handoff.Prepared {
		handoff.Prepared[i] = in.within(given.Keys)
		m.replace(in.within(d.Keys))
	}
	// A replica that began blank can be sent a snapshot from before the split, when
	// the child has been filled here already, and has merged its keys away.
	applied, err := storage.ReadNumber[replica.Index](m.db, storage.Key(req.Child, storage.Applied))
	if err != nil || applied > 0 {
		return err
	}
	return m.seedChild(b, req, given, handoff)
}

func (m *machine) seedChild(b *pebble.Batch, req *ReshapeRequest, d *Descriptor, handoff *Handoff) error {
	child := &machine{db: m.db, group: req.Child}
	if err := child.Load(); err != nil {
		return err
	}
	if err := child.inherit(b, d, handoff); err != nil {
		return err
	}
	if err := child.flush(b); err != nil {
		return err
	}
	if err := Seed(b, req.Child, d); err != nil {
		return err
	}
	return replica.Seed(b, req.Child, replica.Members{Voters: req.Members})
}

// freeze marks d as frozen, unless the shard has more than a merge can hand over.
func (m *machine) freeze(d *Descriptor) error {
	handoff, err := m.readHandoff(m.db, d)
	if err != nil {
		return err
	}
	if !handoff.staged() && len(codec.Encode(handoff)) <= maxHandoffBytes {
		d.Frozen = true
		d.Latest = handoff.Outcomes.Latest
	}
	return nil
}

// retire gives up the shard's keys and its prepared transactions, which the left
// shard of the merge now has.
func (m *machine) retire(d *Descriptor) error {
	d.Frozen = false
	d.Retired = true
	return pending.Each(m.db, m.group, func(in *intent) error {
		m.prepared.Remove(in.ID)
		return nil
	})
}
