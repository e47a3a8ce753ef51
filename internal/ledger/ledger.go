// Package ledger is the part of a state machine that remembers outcomes, which
// is what makes a commit happen at most once.
//
// The first outcome recorded for an id stands. Outcomes live on disk and are
// forgotten in bulk, by raising a floor on the birth time in the id. An
// unrecorded id below the floor is Forgotten: it can no longer be decided, and
// is never called aborted, since it may have committed long ago.
package ledger

import (
	"errors"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

//go:generate msgp -file ledger.go -o codec_generated.go -io=false -tests=false
//msgp:ignore Ledger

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

// Ledger holds one group's outcomes. Only the applying goroutine uses it.
type Ledger struct {
	db       *pebble.DB
	group    txn.GroupID
	floor    Floor
	recorded filter
	// unwritten holds the outcomes of the batch being built.
	unwritten map[txn.ID]txn.Outcome
}

// Load opens a group's ledger.
func Load(db *pebble.DB, group txn.GroupID) (*Ledger, error) {
	l := &Ledger{db: db, group: group, unwritten: make(map[txn.ID]txn.Outcome)}
	floor, err := storage.Read[Floor](db, storage.Key(group, storage.Floor))
	if floor != nil {
		l.floor = *floor
	}
	outcomes := storage.KindSpan(group, storage.Outcome)
	return l, errors.Join(err, storage.Iterate(db, outcomes, func(it *pebble.Iterator) error {
		if it.Last() { // ids sort by birth
			l.recorded.untracked = storage.ParseNumber[txn.Timestamp](it.Key()[len(outcomes.Start):])
		}
		return nil
	}))
}

// NewBatch says that the previous batch has reached the engine.
func (l *Ledger) NewBatch() { clear(l.unwritten) }

// Record proposes an outcome, and returns the one that stands and whether that
// is the proposed one, newly recorded.
func (l *Ledger) Record(b *pebble.Batch, id txn.ID, proposed txn.Outcome) (stands txn.Outcome, first bool, err error) {
	key := storage.Key(l.group, storage.Outcome, id[:]...)
	switch outcome, err := l.find(id, key); {
	case err != nil:
		return txn.Outcome{}, false, err
	case outcome != nil:
		return *outcome, false, nil
	case id.Birth() < l.floor.Current:
		return txn.Outcome{Verdict: txn.Forgotten}, false, nil
	}
	l.unwritten[id] = proposed
	l.recorded.add(id)
	return proposed, true, b.Set(key, codec.Encode(&proposed), nil)
}

func (l *Ledger) find(id txn.ID, key []byte) (*txn.Outcome, error) {
	if !l.recorded.mayHold(id) {
		return nil, nil
	}
	if outcome, ok := l.unwritten[id]; ok {
		return &outcome, nil
	}
	return storage.Read[txn.Outcome](l.db, key)
}

// Advance applies the command.
func (l *Ledger) Advance(b *pebble.Batch, a Advance) error {
	if a.Now < l.floor.Since.Add(a.Keep) {
		return nil
	}
	l.floor = Floor{Current: max(l.floor.Current, l.floor.Next), Next: a.Oldest, Since: a.Now}
	below := storage.Key(l.group, storage.Outcome, storage.Number(l.floor.Current)...)
	if err := b.DeleteRange(storage.Key(l.group, storage.Outcome), below, nil); err != nil {
		return err
	}
	return b.Set(storage.Key(l.group, storage.Floor), codec.Encode(&l.floor), nil)
}
