package outcomes

import (
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// When keys pass from one group to another, commits stay where they were logged,
// since they are far too many to copy, and whoever resolves asks there too. What
// must follow the keys is what forbids a commit: the floor, and the fences.

// Mark notes that an id's abort is a fence, which must follow the keys.
func (l *Table) Mark(b *pebble.Batch, id txn.ID) error {
	return b.Set(storage.Key(l.group, storage.Fenced, id[:]...), nil, nil)
}

// ReadHandoff reads a group's legacy.
func ReadHandoff(r pebble.Reader, group txn.GroupID) (legacy Handoff, err error) {
	floor, err := storage.Read[Floor](r, storage.Key(group, storage.Floor))
	if floor != nil {
		legacy.Floor = floor.Current
	}
	latest, latestErr := latestBirth(r, group)
	legacy.Latest = max(latest, legacy.Floor)
	fences := storage.KindSpan(group, storage.Fenced)
	return legacy, errors.Join(err, latestErr, storage.Walk(r, fences, func(key, _ []byte) error {
		var id txn.ID
		copy(id[:], key[len(fences.Start):])
		legacy.Fences = append(legacy.Fences, id)
		return nil
	}))
}

func latestBirth(r pebble.Reader, group txn.GroupID) (birth txn.Timestamp, err error) {
	outcomes := storage.KindSpan(group, storage.Outcome)
	err = storage.Iterate(r, outcomes, func(it *pebble.Iterator) error {
		if it.Last() { // ids sort by birth
			birth = storage.ParseNumber[txn.Timestamp](it.Key()[len(outcomes.Start):])
		}
		return nil
	})
	return birth, err
}

// Inherit takes on a legacy. Flush must follow.
func (l *Table) Inherit(b *pebble.Batch, legacy Handoff) error {
	l.floor.Current = max(l.floor.Current, legacy.Floor)
	for _, id := range legacy.Fences {
		// Each id comes once, so none need be looked for among the unwritten.
		outcome, err := storage.Read[txn.Outcome](l.db, l.key(id))
		if outcome == nil {
			l.Overrule(id, txn.Outcome{Verdict: txn.Abort})
		}
		if err = errors.Join(err, l.Mark(b, id)); err != nil {
			return err
		}
	}
	return b.Set(storage.Key(l.group, storage.Floor), codec.Encode(&l.floor), nil)
}

// LookUp reads what a group has recorded for an id, and records nothing. Any
// goroutine may call it.
func LookUp(r pebble.Reader, group txn.GroupID, id txn.ID) (txn.Outcome, error) {
	outcome, err := storage.Read[txn.Outcome](r, storage.Key(group, storage.Outcome, id[:]...))
	if err != nil {
		return txn.Outcome{}, err
	}
	if outcome != nil {
		return *outcome, nil
	}
	// The floor is read second, so it covers any outcome that was just deleted.
	floor, err := storage.Read[Floor](r, storage.Key(group, storage.Floor))
	if floor != nil && id.Birth() < floor.Current {
		return txn.Outcome{Verdict: txn.Forgotten}, err
	}
	return txn.Outcome{}, err
}
