package coordinator

import (
	"errors"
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
	m, b := &machine{db: db, group: 1}, db.NewBatch()
	if err := m.Load(); err != nil {
		t.Fatal(err)
	}
	outcomes, err := m.Apply(b, entry)
	if err := errors.Join(err, b.Commit(pebble.NoSync), b.Close()); err != nil {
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
	holds := make([]command, MaxExternal+2)
	for i := range holds {
		holds[i].Decide = &decision{ID: txn.NewID(1, 1, txn.Traits{}), Outcome: txn.Outcome{Verdict: txn.AwaitsCaller}, External: true}
	}
	for i, step := range []struct {
		commands []command
		want     txn.Verdict
	}{
		{holds[:MaxExternal], txn.AwaitsCaller},
		{holds[MaxExternal : MaxExternal+1], txn.Abort},
		{holds[:1], txn.AwaitsCaller},
		{[]command{{DecidePrepared: &DecidePreparedRequest{ID: holds[0].Decide.ID, Commit: true}}, holds[MaxExternal+1]}, txn.AwaitsCaller},
		{holds[MaxExternal : MaxExternal+1], txn.Abort},
	} {
		if got := applyAfresh(t, db, step.commands...); got != step.want {
			t.Errorf("step %d: got verdict %d; want %d", i, got, step.want)
		}
	}
}
