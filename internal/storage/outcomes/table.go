package outcomes

import (
	"bytes"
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

// Load opens a group's table.
func Load(db *pebble.DB, group txn.GroupID) (*Table, error) {
	floor, err := readFloor(db, group)
	if err != nil {
		return nil, err
	}
	latest, err := latestBirth(db, group)
	if err != nil {
		return nil, err
	}
	return &Table{db: db, group: group, floor: floor, recorded: filter{untracked: latest}}, nil
}

// readFloor returns the zero Floor for a group that has stored none.
func readFloor(r pebble.Reader, group txn.GroupID) (Floor, error) {
	floor, err := storage.Read[Floor](r, storage.Key(group, storage.Floor))
	if floor == nil {
		return Floor{}, err
	}
	return *floor, err
}

func (t *Table) storeFloor(b *pebble.Batch) error {
	return b.Set(storage.Key(t.group, storage.Floor), codec.Encode(&t.floor), nil)
}

// Record records the proposed outcome, unless the id has an outcome or is below
// the floor. It returns the outcome that stands, and whether this call recorded it.
func (t *Table) Record(id txn.ID, proposed txn.Outcome) (stands txn.Outcome, first bool, err error) {
	outcome, err := t.find(id)
	switch {
	case err != nil:
		return txn.Outcome{}, false, err
	case outcome != nil:
		return *outcome, false, nil
	case id.Birth() < t.floor.Current:
		return txn.Outcome{Verdict: txn.Forgotten}, false, nil
	}
	t.Overrule(id, proposed)
	return proposed, true, nil
}

// Overrule records an outcome that was decided elsewhere, in place of any other.
func (t *Table) Overrule(id txn.ID, outcome txn.Outcome) {
	t.assertStands(id, outcome)
	t.unwritten = append(t.unwritten, record{id, outcome})
	t.recorded.add(id)
}

func (t *Table) key(id txn.ID) []byte { return storage.Key(t.group, storage.Outcome, id[:]...) }

func (t *Table) find(id txn.ID) (*txn.Outcome, error) {
	if !t.recorded.mayHold(id) {
		return nil, nil
	}
	for _, r := range slices.Backward(t.unwritten) {
		if r.id == id {
			return &r.outcome, nil
		}
	}
	return storage.Read[txn.Outcome](t.db, t.key(id))
}

// Flush ends an entry. Its outcomes are neighbours in the engine, which inserts
// them fastest in order.
func (t *Table) Flush(b *pebble.Batch) error {
	records := t.unwritten
	t.unwritten = records[:0]
	slices.SortStableFunc(records, func(x, y record) int { return bytes.Compare(x.id[:], y.id[:]) })
	for i := range records {
		if r := &records[i]; r.id.Birth() >= t.floor.Current {
			if err := b.Set(t.key(r.id), codec.Encode(&r.outcome), nil); err != nil {
				return err
			}
		}
	}
	return nil
}

// ExpiresAtNextStep reports whether an outcome for id would be forgotten by the next
// step of the floor, and so perhaps sooner than Keep from now.
func (t *Table) ExpiresAtNextStep(id txn.ID) bool {
	return id.Birth() < max(t.floor.Current, t.floor.Next)
}

// Advance applies the command, and reports whether the floor took a step.
func (t *Table) Advance(b *pebble.Batch, a Advance) (stepped bool, err error) {
	if a.Now < t.floor.Since.Add(a.Keep) {
		return false, nil
	}
	t.floor = Floor{Current: max(t.floor.Current, t.floor.Next), Next: a.Oldest, Since: a.Now}
	for _, kind := range []storage.Kind{storage.Outcome, storage.Fenced} {
		start := storage.Key(t.group, kind)
		end := storage.Key(t.group, kind, storage.Number(t.floor.Current)...)
		if err := b.DeleteRange(start, end, nil); err != nil {
			return true, err
		}
	}
	return true, t.storeFloor(b)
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
