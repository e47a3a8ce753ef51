package outcomes

import (
	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// When keys pass from one group to another, commits stay where they were logged,
// since they are far too many to copy, and whoever resolves asks there too. What
// must follow the keys is what forbids a commit: the floor, and the fences.

// MarkFence notes that an id's abort is a fence, which must follow the keys.
func (t *Table) MarkFence(b *pebble.Batch, id txn.ID) error {
	return b.Set(storage.Key(t.group, storage.Fenced, id[:]...), nil, nil)
}

// ReadHandoff reads what must follow a group's keys to another group.
func ReadHandoff(r pebble.Reader, group txn.GroupID) (Handoff, error) {
	floor, err := readFloor(r, group)
	if err != nil {
		return Handoff{}, err
	}
	latest, err := latestBirth(r, group)
	if err != nil {
		return Handoff{}, err
	}
	handoff := Handoff{Floor: floor.Current, Latest: max(latest, floor.Current)}
	fences := storage.KindSpan(group, storage.Fenced)
	err = storage.Walk(r, fences, func(key, _ []byte) error {
		var id txn.ID
		copy(id[:], key[len(fences.Start):])
		handoff.Fences = append(handoff.Fences, id)
		return nil
	})
	return handoff, err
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

// Inherit takes on the floor and the fences of another group. Flush must follow.
func (t *Table) Inherit(b *pebble.Batch, handoff Handoff) error {
	t.floor.Current = max(t.floor.Current, handoff.Floor)
	for _, id := range handoff.Fences {
		// Each id comes once, so none need be looked for among the unwritten.
		outcome, err := storage.Read[txn.Outcome](t.db, t.key(id))
		if err != nil {
			return err
		}
		if outcome == nil {
			t.Overrule(id, txn.Outcome{Verdict: txn.Abort})
		}
		if err := t.MarkFence(b, id); err != nil {
			return err
		}
	}
	return t.storeFloor(b)
}
