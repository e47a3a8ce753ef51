package shard

import (
	"context"
	"slices"

	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/txn"
)

// largeBytes is the size from which a transaction's keys on one shard are written
// in pieces. Each key counts txn.ItemOverhead more than its length, so that is about
// 50,000 short ones. Values do not count: they cost little to apply, and
// txn.MaxTxnBytes bounds them.
const largeBytes = 2 << 20

// Add counts more of the transaction's writes.
func (f *Footprint) Add(writes []txn.Write) {
	for i := range writes {
		w := &writes[i]
		if w.Op.Changes() {
			f.Bytes += len(w.Key) + len(w.End) + txn.ItemOverhead
		}
		if w.Op == txn.DeleteRange {
			f.Ranges = append(f.Ranges, w.Range())
		}
	}
}

// Large reports whether the transaction is large even if its ranges are empty.
func (f *Footprint) Large() bool { return f.Bytes >= largeBytes }

// estimate takes no lock, since its answer only chooses between two correct ways to commit.
func (l *leader) estimate(_ context.Context, f *Footprint) (*EstimateReply, error) {
	if slices.ContainsFunc(f.Ranges, func(r txn.Range) bool { return !l.serves(txn.Lock{Range: r}) }) {
		return nil, l.moved()
	}
	large, err := l.machine.isLarge(*f)
	return &EstimateReply{Large: large}, err
}

// isLarge reports whether a footprint is large once the stored keys of its ranges are
// counted. It stops reading as soon as the answer is yes.
func (m *machine) isLarge(f Footprint) (bool, error) {
	for _, keys := range f.Ranges {
		if f.Large() {
			break
		}
		stored, err := mvcc.Expand(m.db, keys, mvcc.Latest, largeBytes-f.Bytes)
		if err != nil {
			return false, err
		}
		f.Bytes += stored.Bytes
	}
	return f.Large(), nil
}
