package shard

import (
	"bytes"
	"context"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// The shards of a node share one engine, and each is at its own place in its
// own log. Their descriptors, as applied here, say whose versions are whose:
//
//  1. A snapshot is not installed over keys that another replica owns. That owner
//     has a split yet to apply, and would write over the keys until it does.
//  2. Versions that no replica owns are deleted.
//  3. Neither happens during the other, nor during a step of a sweep.

// exclusively runs fn while nothing else changes versions from outside a log.
func (s *Service) exclusively(ctx context.Context, fn func() error) error {
	if err := s.ownership.LockContext(ctx); err != nil {
		return txn.NoReply.Errorf("the request was cancelled")
	}
	defer s.ownership.Unlock()
	return fn()
}

// owner is a replica on this node that owns keys, which every replica does unless it
// is blank or retired.
type owner struct {
	group txn.GroupID
	shape *Descriptor
}

// keys returns the keys whose versions must stay on this node for the replica. They
// include those that it expects from a merge.
func (o owner) keys() txn.Range {
	keys := o.shape.Keys
	if o.shape.Expects != nil {
		keys.End = o.shape.Expects.End
	}
	return keys
}

func (s *Service) owners() (owners []owner, err error) {
	err = storage.ReadEach(s.config.DB, storage.Descriptor, func(group txn.GroupID, d *Descriptor) {
		if !d.Retired {
			owners = append(owners, owner{group, d})
		}
	})
	return owners, err
}

// Spans returns the versions that a snapshot of the view carries.
func (m *machine) Spans(view pebble.Reader) ([]storage.Span, error) {
	d, err := readDescriptor(view, m.group)
	if err != nil || d.Retired {
		return nil, err
	}
	if d.Frozen {
		// Once the merge is decided, every receiver has the versions, and the neighbour
		// may be writing newer ones. Before that, the merge may be undone, and the
		// receiver would then need them.
		if taken, err := absorbed(view, d); err != nil || taken {
			return nil, err
		}
	}
	return []storage.Span{mvcc.Span(d.Keys)}, nil
}

// absorbed reports whether another replica in the view has taken a frozen shard's keys.
func absorbed(view pebble.Reader, frozen *Descriptor) (taken bool, _ error) {
	err := storage.ReadEach(view, storage.Descriptor, func(_ txn.GroupID, d *Descriptor) {
		if d.serves() && d.Generation > frozen.Generation && d.Keys.Overlaps(frozen.Keys) {
			taken = true
		}
	})
	return taken, err
}

// Occupy runs install, unless another replica on this node owns keys in the spans.
func (m *machine) Occupy(ctx context.Context, spans []storage.Span, install func() error) error {
	return m.service.exclusively(ctx, func() error {
		owners, err := m.service.owners()
		if err != nil {
			return err
		}
		for _, o := range owners {
			owned := txn.Range(mvcc.Span(o.keys()))
			overlaps := slices.ContainsFunc(spans, func(s storage.Span) bool { return owned.Overlaps(txn.Range(s)) })
			if o.group != m.group && overlaps {
				return txn.Unavailable.Errorf("this node's replica of shard %d still has some of the keys", o.group)
			}
		}
		return install()
	})
}

// Pins keeps a Split in the log until the topology records it, which means that its
// child is on a majority. A replica that passed the Split by snapshot would delete
// the child's keys, and be blank in that group.
func (m *machine) Pins() bool { return m.service.config.Outruns(m.group, m.shape.Load().Generation) }

// Comparable passes visit the versions that every replica of the shard must agree on.
func (m *machine) Comparable(view pebble.Reader, visit func(key, value []byte) error) error {
	d, err := readDescriptor(view, m.group)
	if err != nil || !d.serves() {
		return err
	}
	horizon, err := storage.ReadNumber[txn.Timestamp](view, m.horizonKey())
	if err != nil {
		return err
	}
	return mvcc.Readable(view, d.Keys, horizon, visit)
}

// Ancestors returns a test of whether a replica on this node has yet to apply
// the split that made a shard, given the shard's first key and generation.
func (s *Service) Ancestors() (func(start []byte, born txn.Version) bool, error) {
	owners, err := s.owners()
	return func(start []byte, born txn.Version) bool {
		return slices.ContainsFunc(owners, func(o owner) bool { return o.shape.Generation < born && o.keys().Contains(start) })
	}, err
}

// Generation returns the generation of this node's replica of a shard, or zero if it is blank.
func (s *Service) Generation(group txn.GroupID) (txn.Version, error) {
	d, err := readDescriptor(s.config.DB, group)
	return d.Generation, err
}

// Tidy deletes the versions that no replica owns, and has their disk space
// reclaimed in the background.
func (s *Service) Tidy(ctx context.Context) error {
	return s.exclusively(ctx, func() error {
		s.assertDisjoint()
		gaps, err := s.unownedSpans()
		if err != nil {
			return err
		}
		for _, gap := range gaps {
			deleted, err := s.deleteVersions(gap)
			if err != nil {
				return err
			}
			if deleted {
				s.compactor.soon(gap)
			}
		}
		return nil
	})
}

// unownedSpans returns the gaps between the versions that replicas own.
func (s *Service) unownedSpans() (gaps []storage.Span, _ error) {
	owners, err := s.owners()
	if err != nil {
		return nil, err
	}
	var owned txn.RangeSet
	for _, o := range owners {
		owned.Add(txn.Range(mvcc.Span(o.keys())))
	}
	rest := mvcc.Span(txn.Range{})
	for span := range owned.All() {
		if bytes.Compare(rest.Start, span.Start) < 0 {
			gaps = append(gaps, storage.Span{Start: rest.Start, End: span.Start})
		}
		rest.Start = span.End
	}
	if bytes.Compare(rest.Start, rest.End) < 0 {
		gaps = append(gaps, rest)
	}
	return gaps, nil
}

// deleteVersions deletes everything in the span, and reports whether there was anything.
func (s *Service) deleteVersions(span storage.Span) (deleted bool, _ error) {
	var found bool
	err := storage.Iterate(s.config.DB, span, func(it *pebble.Iterator) error {
		found = it.First()
		return nil
	})
	if err != nil || !found {
		return false, err
	}
	return true, s.config.DB.DeleteRange(span.Start, span.End, pebble.NoSync)
}

// ready succeeds once this node can carry out a merge even after a crash. It then has
// on disk all of the right shard's versions, and the left shard's ownership of them.
func (s *Service) ready(_ context.Context, _ rpc.Header, req *ReadyRequest) (*rpc.Empty, error) {
	left, err := readDescriptor(s.config.DB, req.Left)
	if err != nil {
		return nil, err
	}
	right, err := readDescriptor(s.config.DB, req.Right)
	if err != nil {
		return nil, err
	}
	leftExpects := left.Generation == req.Generation && left.Expects != nil
	rightFrozen := right.Generation == req.Generation && right.Frozen
	if !leftExpects || !rightFrozen {
		return nil, txn.Unavailable.Errorf("it has not yet applied the start of the merge")
	}
	// The left shard would serve the wrong versions, and no refill of the right would replace them.
	if slices.Contains(s.config.Host.Quarantined(), req.Right) {
		return nil, txn.Unavailable.Errorf("its replica of shard %d is in quarantine", req.Right)
	}
	return nil, s.config.Flush()
}
