package shard

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openEngine(t *testing.T) *pebble.DB {
	db, err := pebble.Open("", &pebble.Options{FS: vfs.NewMem()})
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	return db
}

func TestASweepThatFailsCountsDeadBytesOnce(t *testing.T) {
	db := openEngine(t)
	service := &Service{config: Config{DB: db}, ownership: tasks.NewMutex()}
	m := &machine{service: service, db: db, group: 1}
	b := db.NewBatch()
	must(t, Seed(b, m.group, &Descriptor{Generation: 1}))
	must(t, m.raiseHorizon(b, 3))
	for i := range 5000 { // Two versions of so many keys take more than one step.
		w := txn.Write{Op: txn.Put, Key: fmt.Append(nil, i)}
		must(t, mvcc.Add(b, w, 1))
		must(t, mvcc.Add(b, w, 2))
	}
	must(t, b.Commit(pebble.NoSync))
	m.noteWrite(2)

	s := &sweeper{machine: m}
	stopped := errors.New("the replica has stopped")
	var afterFirstStep uint64
	s.betweenInstalls = func(_ context.Context, step func() error) error {
		afterFirstStep = s.dead.Load()
		if afterFirstStep > 0 {
			return stopped
		}
		return step()
	}
	if err := s.pass(t.Context()); !errors.Is(err, stopped) {
		t.Fatalf("the pass returned %v, want the failure of its second step", err)
	}
	if dead := s.dead.Load(); dead != afterFirstStep {
		t.Errorf("%d bytes count as dead, but %d were deleted", dead, afterFirstStep)
	}
}
