package shard

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/outcomes"
	"github.com/kvd-db/kvd/internal/storage/pending"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// Keys change hands by a Reshape command. Versions name no shard, so none is
// copied: only the prepared transactions, the fences and the horizon follow.
//
//  1. A Reshape is the last command of its Lead. So a Lead has one descriptor
//     for life, stops serving when it proposes another, and its locks die with it.
//  2. A Reshape takes effect only if its generation is above the shard's. So one
//     that is doubled or late does nothing.
//  3. A shard refuses to give keys away while a staged transaction is prepared,
//     whose chunks would have to be copied. It then only takes the generation.

// maxBequestBytes keeps what a merge hands over within one message and entry.
const maxBequestBytes = 6 << 20

// serves reports whether the shard answers for its keys.
func (d *Descriptor) serves() bool { return !d.Frozen && !d.Retired }

// claim returns the keys whose versions must stay on this node for the shard.
func (d *Descriptor) claim() (keys txn.Range, some bool) {
	if keys = d.Keys; d.Expects != nil {
		keys.End = d.Expects.End
	}
	return keys, !d.Retired
}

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
	// it was never asked whether it is Ready, and has none of the expected versions.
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
		d.Keys.End, d.Expects = d.Expects.End, nil
		err = m.inherit(b, &d, req.Handoff)
	case req.Op == Retire:
		d.Frozen, d.Retired = false, true
		err = pending.Each(m.db, m.group, func(in *intent) error {
			m.prepared.Remove(in.ID)
			return nil
		})
	case req.Op == Reset:
		d.Frozen, d.Expects = false, nil
	}
	m.shape.Store(&d)
	return errors.Join(err, Seed(b, m.group, &d))
}

// bequest reads what follows the shard's keys.
func (m *machine) bequest(r pebble.Reader, d *Descriptor) (*Handoff, error) {
	legacy, err := outcomes.ReadHandoff(r, m.group)
	legacy.Latest = max(legacy.Latest, d.Inherited)
	horizon, horizonErr := storage.ReadNumber[txn.Timestamp](r, m.horizonKey())
	bequest := &Handoff{Handoff: legacy, Horizon: horizon}
	return bequest, errors.Join(err, horizonErr, pending.Each(r, m.group, func(in *intent) error {
		bequest.Prepared = append(bequest.Prepared, in)
		return nil
	}))
}

func (q *Handoff) staged() bool {
	return slices.ContainsFunc(q.Prepared, func(in *intent) bool { return in.Staged })
}

func (m *machine) split(b *pebble.Batch, d *Descriptor, req *ReshapeRequest) error {
	bequest, err := m.bequest(m.db, d)
	if err != nil || bequest.staged() {
		return err
	}
	given := &Descriptor{Generation: d.Generation, Keys: txn.Range{Start: req.Keys.Start, End: d.Keys.End}}
	d.Keys.End = req.Keys.Start
	for i, in := range bequest.Prepared {
		bequest.Prepared[i] = in.within(given.Keys)
		m.replace(in.within(d.Keys))
	}
	// A replica that began blank can be sent a snapshot from before the split, when
	// the child has been filled here already, and has merged its keys away.
	applied, err := storage.ReadNumber[replica.Index](m.db, storage.Key(req.Child, storage.Applied))
	if err != nil || applied > 0 {
		return err
	}
	child := &machine{db: m.db, group: req.Child}
	if err := child.Load(); err != nil {
		return err
	}
	return errors.Join(child.inherit(b, given, bequest), child.flush(b), Seed(b, req.Child, given),
		replica.Seed(b, req.Child, replica.Members{Voters: req.Members}))
}

// within returns the part of an intent that is in keys.
func (in *intent) within(keys txn.Range) *intent {
	part := *in
	part.Writes = nil
	for _, w := range in.Writes {
		piece := w.Range().Intersect(keys)
		if w.Op.Ranged() {
			w.Key, w.End = piece.Start, piece.End
		}
		if !piece.Empty() {
			part.Writes = append(part.Writes, w)
		}
	}
	return &part
}

// replace stores an intent in place of any with its id, or drops both if it is empty.
func (m *machine) replace(in *intent) {
	if len(in.Writes) == 0 && !in.Staged {
		m.prepared.Remove(in.ID)
	} else {
		m.prepared.Put(in)
	}
}

func (m *machine) freeze(d *Descriptor) error {
	bequest, err := m.bequest(m.db, d)
	if err == nil && !bequest.staged() && len(codec.Encode(bequest)) <= maxBequestBytes {
		d.Frozen, d.Latest = true, bequest.Handoff.Latest
	}
	return err
}

func (m *machine) inherit(b *pebble.Batch, d *Descriptor, bequest *Handoff) error {
	d.Inherited = max(d.Inherited, bequest.Handoff.Latest)
	m.unswept.Store(unknownWrites)
	err := errors.Join(m.raiseHorizon(b, bequest.Horizon), m.ledger.Inherit(b, bequest.Handoff))
	for _, in := range bequest.Prepared {
		// Its token was another group's, and must not pass for one of this group's:
		// that would be a yes for writes that were never prepared here.
		in.Token = txn.Token{}
		switch own := m.prepared.Get(in.ID); {
		case own == nil:
		case own.Timestamp == in.Timestamp:
			joined := *own
			joined.Writes = slices.Concat(own.Writes, in.Writes)
			in = &joined
		case own.Timestamp < in.Timestamp:
			continue // the later one comes from a copy of the client's requests
		}
		m.replace(in)
	}
	return err
}

// bequeath answers for a frozen shard, whose prepared transactions cannot change.
func (l *leader) bequeath(context.Context, *rpc.Empty) (*Handoff, error) {
	view := l.machine.db.NewSnapshot()
	defer func() { _ = view.Close() }()
	d, err := readDescriptor(view, l.lead.Group())
	if err != nil {
		return nil, err
	}
	if !d.Frozen {
		return nil, txn.Aborted.Errorf("shard %d is not frozen", l.lead.Group())
	}
	bequest, err := l.machine.bequest(view, d)
	if err != nil {
		return nil, err
	}
	bequest.Handoff.Latest = d.Latest
	return bequest, nil
}

// moved refuses keys that the Lead does not serve.
func (l *leader) moved() error {
	return txn.Moved.Errorf("shard %d does not serve these keys: it is being, or has been, split or merged", l.lead.Group())
}

func (l *leader) hasKey(key []byte) bool { return l.shape.serves() && l.shape.Keys.Contains(key) }

func (l *leader) has(lock txn.Lock) bool {
	if lock.Key != nil {
		return l.hasKey(lock.Key)
	}
	return l.shape.serves() && l.shape.Keys.Covers(lock.Range)
}
