package shard

import (
	"testing"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

// The parent's replica was filled from before the split. By then, the node's replica
// of the child had been filled too, and a merge had retired it.
func TestAReplayedSplitDoesNotSeedAChildAgain(t *testing.T) {
	const parentID, childID txn.GroupID = 1, 2
	given := txn.Range{Start: []byte("m")}
	db := openEngine(t)
	b := db.NewBatch()
	must(t, Seed(b, parentID, &Descriptor{Generation: 1}))
	must(t, Seed(b, childID, &Descriptor{Generation: 3, Keys: given, Retired: true}))
	must(t, b.Set(storage.Key(childID, storage.Applied), storage.Number(replica.Index(9)), nil))
	must(t, b.Commit(pebble.NoSync))

	parent := &machine{db: db, group: parentID}
	must(t, parent.Load())
	b = db.NewBatch()
	must(t, parent.reshape(b, &ReshapeRequest{Op: Split, Generation: 2, Keys: given, Child: childID, Members: []txn.Member{{Node: 1}}}))
	must(t, b.Commit(pebble.NoSync))

	if end := parent.shape.Load().Keys.End; string(end) != "m" {
		t.Errorf("the parent ends at %q, want m", end)
	}
	child, err := readDescriptor(db, childID)
	must(t, err)
	if !child.Retired || child.Generation != 3 {
		t.Errorf("the child is %+v, and was retired at generation 3", child)
	}
}
