package shard

import (
	"bytes"
	"context"
	"errors"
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
//  1. A snapshot is not installed over keys that another replica claims. That one
//     has a split yet to apply, and would write over them until it does.
//  2. Versions that no replica claims are deleted.
//  3. Neither happens during the other, nor during a step of a sweep.

// exclusively runs fn while nothing else changes versions from outside a log.
func (s *Service) exclusively(ctx context.Context, fn func() error) error {
	select {
	case s.territory <- struct{}{}:
	case <-ctx.Done():
		return txn.NoReply.Errorf("the request was cancelled")
	}
	defer func() { <-s.territory }()
	return fn()
}

func (s *Service) eachClaim(visit func(txn.GroupID, *Descriptor, txn.Range)) error {
	return storage.ReadEach(s.config.DB, storage.Descriptor, func(group txn.GroupID, d *Descriptor) {
		if keys, some := d.claim(); some {
			visit(group, d, keys)
		}
	})
}

// Spans returns the versions that a snapshot of the view carries.
func (m *machine) Spans(view pebble.Reader) ([]storage.Span, error) {
	d, err := readDescriptor(view, m.group)
	if err != nil || d.Retired {
		return nil, err
	}
	if d.Frozen {
		// Once the merge is decided, every receiver has the versions, and the neighbour
		// may be writing newer ones. Before that, a thaw may need the receiver.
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

func (m *machine) Occupy(ctx context.Context, spans []storage.Span, fn func() error) error {
	return m.service.exclusively(ctx, func() (refusal error) {
		if err := m.service.eachClaim(func(group txn.GroupID, _ *Descriptor, keys txn.Range) {
			if group != m.group && slices.ContainsFunc(spans, func(s storage.Span) bool { return txn.Range(s).Overlaps(txn.Range(mvcc.Span(keys))) }) {
				refusal = txn.Unavailable.Errorf("this node's replica of shard %d still has some of the keys", group)
			}
		}); err != nil || refusal != nil {
			return errors.Join(err, refusal)
		}
		return fn()
	})
}

// Pins keeps a Split in the log until it is on record, and so its child on a
// majority. A replica that passed it by snapshot would delete the child's keys,
// and be blank in that group.
func (m *machine) Pins() bool { return m.service.config.Outruns(m.group, m.shape.Load().Generation) }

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
	var claims []Descriptor
	err := s.eachClaim(func(_ txn.GroupID, d *Descriptor, keys txn.Range) {
		claims = append(claims, Descriptor{Generation: d.Generation, Keys: keys})
	})
	return func(start []byte, born txn.Version) bool {
		return slices.ContainsFunc(claims, func(d Descriptor) bool { return d.Generation < born && d.Keys.Contains(start) })
	}, err
}

// Generation returns that of this node's replica of a shard, or zero if it is blank.
func (s *Service) Generation(group txn.GroupID) (txn.Version, error) {
	d, err := readDescriptor(s.config.DB, group)
	return d.Generation, err
}

// Tidy deletes the versions that no replica claims, and returns where they were.
func (s *Service) Tidy(ctx context.Context) (cleared []storage.Span, err error) {
	err = s.exclusively(ctx, func() error {
		s.assertDisjoint()
		var claims []storage.Span
		if err := s.eachClaim(func(_ txn.GroupID, _ *Descriptor, keys txn.Range) { claims = append(claims, mvcc.Span(keys)) }); err != nil {
			return err
		}
		slices.SortFunc(claims, func(a, b storage.Span) int { return bytes.Compare(a.Start, b.Start) })
		all := mvcc.Span(txn.Range{})
		gap := storage.Span{Start: all.Start}
		for _, claim := range append(claims, storage.Span{Start: all.End, End: all.End}) {
			if gap.End = claim.Start; bytes.Compare(gap.Start, gap.End) < 0 {
				if err := storage.Iterate(s.config.DB, gap, func(it *pebble.Iterator) error {
					if !it.First() {
						return nil
					}
					cleared = append(cleared, gap)
					return s.config.DB.DeleteRange(gap.Start, gap.End, pebble.NoSync)
				}); err != nil {
					return err
				}
			}
			if bytes.Compare(claim.End, gap.Start) > 0 {
				gap.Start = claim.End
			}
		}
		return nil
	})
	return cleared, err
}

// ready succeeds once this node can carry out a merge whatever befalls it: it has
// all of the right shard's versions, and the left one's claim on them, on disk.
func (s *Service) ready(_ context.Context, _ rpc.Header, req *ReadyRequest) (*rpc.Empty, error) {
	left, leftErr := readDescriptor(s.config.DB, req.Left)
	right, rightErr := readDescriptor(s.config.DB, req.Right)
	if err := errors.Join(leftErr, rightErr); err != nil {
		return nil, err
	}
	if left.Generation != req.Generation || left.Expects == nil || right.Generation != req.Generation || !right.Frozen {
		return nil, txn.Unavailable.Errorf("it has not yet applied the start of the merge")
	}
	return nil, s.config.Flush()
}
