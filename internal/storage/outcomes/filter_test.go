package outcomes

import (
	"math/rand/v2"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/txn"
)

func TestTheFirstOutcomeStandsAcrossGenerationsAndReloads(t *testing.T) {
	db, err := pebble.Open("", &pebble.Options{FS: vfs.NewMem()})
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	var table *Table
	record := func(ids []txn.ID, verdict txn.Verdict) {
		b := db.NewBatch()
		for _, id := range ids {
			if outcome, _, err := table.Record(id, txn.Outcome{Verdict: verdict}); err != nil || outcome.Verdict != txn.Commit {
				t.Fatalf("proposing %d for the id born at %d gave %v, %v", verdict, id.Birth(), outcome, err)
			}
		}
		if err := table.Flush(b); err != nil {
			t.Fatal(err)
		}
		if err := b.Commit(pebble.NoSync); err != nil {
			t.Fatal(err)
		}
	}
	var ids, sample []txn.ID
	for i := range 2*filterIDs + 100 {
		ids = append(ids, txn.NewID(txn.Timestamp(1+i+rand.IntN(1000)), 1, txn.Traits{}))
		if i%32 == 0 {
			sample = append(sample, ids[i])
		}
	}
	for _, fresh := range [][]txn.ID{ids, nil} {
		table, err = Load(db, 1)
		if err != nil {
			t.Fatal(err)
		}
		record(fresh, txn.Commit)
		record(sample, txn.Abort)
	}
}
