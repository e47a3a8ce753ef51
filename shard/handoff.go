package shard

import (
	"context"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/outcomes"
	"github.com/kvd-db/kvd/internal/storage/pending"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// maxHandoffBytes keeps what a merge hands over within one message and entry.
const maxHandoffBytes = 6 << 20

// readHandoff reads what must follow the shard's keys to another shard.
func (m *machine) readHandoff(r pebble.Reader, d *Descriptor) (*Handoff, error) {
	ofOutcomes, err := outcomes.ReadHandoff(r, m.group)
	if err != nil {
		return nil, err
	}
	ofOutcomes.Latest = max(ofOutcomes.Latest, d.Inherited)
	horizon, err := storage.ReadNumber[txn.Timestamp](r, m.horizonKey())
	if err != nil {
		return nil, err
	}
	handoff := &Handoff{Outcomes: ofOutcomes, Horizon: horizon}
	err = pending.Each(r, m.group, func(in *intent) error {
		handoff.Prepared = append(handoff.Prepared, in)
		return nil
	})
	return handoff, err
}

// staged reports whether a prepared transaction has chunks, which cannot be handed over.
func (h *Handoff) staged() bool {
	return slices.ContainsFunc(h.Prepared, func(in *intent) bool { return in.Staged })
}

// readHandoff answers for a frozen shard, whose prepared transactions cannot change.
func (l *leader) readHandoff(context.Context, *rpc.Empty) (*Handoff, error) {
	view := l.machine.db.NewSnapshot()
	defer func() { _ = view.Close() }()
	d, err := readDescriptor(view, l.lead.Group())
	if err != nil {
		return nil, err
	}
	if !d.Frozen {
		return nil, txn.Aborted.Errorf("shard %d is not frozen", l.lead.Group())
	}
	handoff, err := l.machine.readHandoff(view, d)
	if err != nil {
		return nil, err
	}
	handoff.Outcomes.Latest = d.Latest
	return handoff, nil
}

// inherit takes on the handoff of keys that have become the shard's.
func (m *machine) inherit(b *pebble.Batch, d *Descriptor, handoff *Handoff) error {
	d.Inherited = max(d.Inherited, handoff.Outcomes.Latest)
	m.unswept.Store(unknownWrites)
	if err := m.raiseHorizon(b, handoff.Horizon); err != nil {
		return err
	}
	if err := m.outcomes.Inherit(b, handoff.Outcomes); err != nil {
		return err
	}
	for _, in := range handoff.Prepared {
		m.inheritIntent(in)
	}
	return nil
}

// inheritIntent stores a prepared transaction that another shard has handed over. In a
// merge, the same transaction may be prepared here too. If the two timestamps differ,
// the later intent comes from a copy of the client's requests, and the earlier one stands.
func (m *machine) inheritIntent(in *intent) {
	// The token was another group's, and must not pass for one of this group's:
	// that would be a yes for writes that were never prepared here.
	in.Token = txn.Token{}
	own := m.prepared.Get(in.ID)
	switch {
	case own == nil || in.Timestamp < own.Timestamp:
		m.replace(in)
	case in.Timestamp == own.Timestamp:
		joined := *own
		joined.Writes = slices.Concat(own.Writes, in.Writes)
		m.replace(&joined)
	}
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
