package coordinator

import (
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/txn"
)

// applyAfresh applies one entry to a machine that has just been loaded, and
// returns the verdict on its last command.
func applyAfresh(t *testing.T, db *pebble.DB, commands ...command) txn.Verdict {
	t.Helper()
	var entry [][]byte
	for _, c := range commands {
		entry = append(entry, codec.Encode(&c))
	}
	m := &machine{db: db, group: 1}
	b := db.NewBatch()
	defer func() { _ = b.Close() }()
	if err := m.Load(); err != nil {
		t.Fatal(err)
	}
	outcomes, err := m.Apply(b, entry)
	if err != nil {
		t.Fatal(err)
	}
	if err := b.Commit(pebble.NoSync); err != nil {
		t.Fatal(err)
	}
	return outcomes[len(outcomes)-1].Verdict
}

func TestHeldTransactionsAreBounded(t *testing.T) {
	db, err := pebble.Open("", &pebble.Options{FS: vfs.NewMem()})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = db.Close() }()
	prepares := make([]command, MaxExternal+2)
	for i := range prepares {
		prepares[i].Decide = &decision{ID: txn.NewID(1, 1, txn.Traits{}), Outcome: txn.Outcome{Verdict: txn.AwaitsCaller}, External: true}
	}
	for i, step := range []struct {
		commands []command
		want     txn.Verdict
	}{
		{prepares[:MaxExternal], txn.AwaitsCaller},
		{prepares[MaxExternal : MaxExternal+1], txn.Abort},
		{prepares[:1], txn.AwaitsCaller},
		{[]command{{DecidePrepared: &DecidePreparedRequest{ID: prepares[0].Decide.ID, Commit: true}}, prepares[MaxExternal+1]}, txn.AwaitsCaller},
		{prepares[MaxExternal : MaxExternal+1], txn.Abort},
	} {
		if got := applyAfresh(t, db, step.commands...); got != step.want {
			t.Errorf("step %d: got verdict %d; want %d", i, got, step.want)
		}
	}
}
