// Package outcomes is the part of a state machine that remembers outcomes, which
// is what makes a commit happen at most once.
//
// The first outcome recorded for an id stands. Outcomes live on disk and are
// forgotten in bulk, by raising a floor on the birth time in the id. An
// unrecorded id below the floor is Forgotten: it can no longer be decided, and
// is never called aborted, since it may have committed long ago.
package outcomes

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

//go:generate msgp -file table.go -o codec_generated.go -io=false -tests=false
//msgp:ignore Table record

// Advance is the command that raises the floor.
type Advance struct {
	Now txn.Timestamp `msg:"n"`
	// Oldest is at or below the birth of every open transaction.
	Oldest txn.Timestamp `msg:"o"`
	// Keep is how long an outcome must stay after its transaction has ended.
	Keep time.Duration `msg:"k"`
}

// Floor rises in two steps. Next was the oldest birth at time Since, so every
// transaction below it had ended by then, and can be forgotten Keep later.
type Floor struct {
	Current txn.Timestamp `msg:"c"`
	Next    txn.Timestamp `msg:"n"`
	Since   txn.Timestamp `msg:"s"`
}

// Handoff is what a group that takes over keys must know.
type Handoff struct {
	Floor  txn.Timestamp `msg:"f"`
	Fences []txn.ID      `msg:"x"`
	// Latest is at or above the birth of every commit that stays behind.
	Latest txn.Timestamp `msg:"l"`
}

// Table holds one group's outcomes. Only the applying goroutine uses it.
type Table struct {
	db       *pebble.DB
	group    txn.GroupID
	floor    Floor
	recorded filter
	// unwritten holds the outcomes of the entry being applied.
	unwritten []record
}

type record struct {
	id      txn.ID
	outcome txn.Outcome
}

// Load opens a group's ledger.
func Load(db *pebble.DB, group txn.GroupID) (*Table, error) {
	l := &Table{db: db, group: group}
	floor, err := storage.Read[Floor](db, storage.Key(group, storage.Floor))
	if floor != nil {
		l.floor = *floor
	}
	var latestErr error
	l.recorded.untracked, latestErr = latestBirth(db, group)
	return l, errors.Join(err, latestErr)
}

// Record proposes an outcome, and returns the one that stands and whether that
// is the proposed one, newly recorded.
func (l *Table) Record(id txn.ID, proposed txn.Outcome) (stands txn.Outcome, first bool, err error) {
	switch outcome, err := l.find(id); {
	case err != nil:
		return txn.Outcome{}, false, err
	case outcome != nil:
		return *outcome, false, nil
	case id.Birth() < l.floor.Current:
		return txn.Outcome{Verdict: txn.Forgotten}, false, nil
	}
	l.Overrule(id, proposed)
	return proposed, true, nil
}

// Overrule records an outcome that was decided elsewhere, in place of any other.
func (l *Table) Overrule(id txn.ID, outcome txn.Outcome) {
	l.assertStands(id, outcome)
	l.unwritten = append(l.unwritten, record{id, outcome})
	l.recorded.add(id)
}

func (l *Table) key(id txn.ID) []byte { return storage.Key(l.group, storage.Outcome, id[:]...) }

func (l *Table) find(id txn.ID) (*txn.Outcome, error) {
	if !l.recorded.mayHold(id) {
		return nil, nil
	}
	for _, r := range slices.Backward(l.unwritten) {
		if r.id == id {
			return &r.outcome, nil
		}
	}
	return storage.Read[txn.Outcome](l.db, l.key(id))
}

// Flush ends an entry. Its outcomes are neighbours in the engine, which inserts
// them fastest in order.
func (l *Table) Flush(b *pebble.Batch) error {
	records := l.unwritten
	l.unwritten = records[:0]
	slices.SortStableFunc(records, func(x, y record) int { return bytes.Compare(x.id[:], y.id[:]) })
	for i := range records {
		if r := &records[i]; r.id.Birth() >= l.floor.Current {
			if err := b.Set(l.key(r.id), codec.Encode(&r.outcome), nil); err != nil {
				return err
			}
		}
	}
	return nil
}

// Doomed reports whether an outcome for id would be forgotten by the next step
// of the floor, and so perhaps sooner than Keep from now.
func (l *Table) Doomed(id txn.ID) bool { return id.Birth() < max(l.floor.Current, l.floor.Next) }

// Advance applies the command, and reports whether the floor took a step.
func (l *Table) Advance(b *pebble.Batch, a Advance) (stepped bool, err error) {
	if a.Now < l.floor.Since.Add(a.Keep) {
		return false, nil
	}
	l.floor = Floor{Current: max(l.floor.Current, l.floor.Next), Next: a.Oldest, Since: a.Now}
	for _, kind := range []storage.Kind{storage.Outcome, storage.Fenced} {
		err = errors.Join(err, b.DeleteRange(storage.Key(l.group, kind), storage.Key(l.group, kind, storage.Number(l.floor.Current)...), nil))
	}
	return true, errors.Join(err, b.Set(storage.Key(l.group, storage.Floor), codec.Encode(&l.floor), nil))
}
