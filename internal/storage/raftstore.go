package storage

import (
	"fmt"

	"github.com/kvd-db/kvd/txn"
)

// RaftStore says where a directory keeps its groups' Raft logs, terms and votes. It
// is chosen when the directory is made, and never changes.
type RaftStore string

// The Raft stores.
const (
	// AnyRaftStore asks for the store that a directory has, or for SharedRaftStore
	// if the directory is new.
	AnyRaftStore RaftStore = ""
	// SharedRaftStore keeps all groups in the log engine, where they share syncs.
	SharedRaftStore RaftStore = "shared"
	// BoltRaftStore keeps each group in a file of its own, through
	// hashicorp/raft-boltdb. It needs the real file system.
	BoltRaftStore RaftStore = "bolt"
)

// ParseRaftStore returns the store with this name. The empty name is AnyRaftStore.
func ParseRaftStore(name string) (RaftStore, error) {
	switch store := RaftStore(name); store {
	case AnyRaftStore, SharedRaftStore, BoltRaftStore:
		return store, nil
	}
	return AnyRaftStore, txn.Invalid.Errorf("there is no Raft store named %.64q; choose %q or %q", name, SharedRaftStore, BoltRaftStore)
}

// RaftStore returns the directory's store, which is never AnyRaftStore.
func (d *Dir) RaftStore() RaftStore { return d.raftStore }

// RaftStore returns the store of the engines' directory.
func (e *Engines) RaftStore() RaftStore { return e.dir.raftStore }

// chooseRaftStore sets the directory's store, or refuses the one that is wanted. The
// identity is nil if the directory is new, or if its IDENTITY is damaged.
func (d *Dir) chooseRaftStore(identity *envelope, want RaftStore) error {
	existing := d.existingRaftStore(identity)
	switch {
	case existing == AnyRaftStore && want == AnyRaftStore:
		d.raftStore = SharedRaftStore
	case existing == AnyRaftStore:
		d.raftStore = want
	case want == AnyRaftStore || want == existing:
		d.raftStore = existing
	default:
		return txn.Invalid.Errorf("the data directory %s was made with the Raft store %q, and cannot be used with %q; ask for %q, or choose a new directory",
			d.path, existing, want, existing)
	}
	if d.raftStore == BoltRaftStore && !d.guard.onDisk {
		return fmt.Errorf("the Raft store %q needs the real file system, and %s is on a simulated one; use %q", BoltRaftStore, d.path, SharedRaftStore)
	}
	return nil
}

// existingRaftStore returns AnyRaftStore for a new directory. Without an identity it
// goes by the files, so that the choice outlasts damage to IDENTITY.
func (d *Dir) existingRaftStore(identity *envelope) RaftStore {
	switch {
	case identity != nil && identity.Format == BoltFormatVersion:
		return BoltRaftStore
	case identity != nil:
		return SharedRaftStore
	case d.has(boltDir) || d.has(movingBoltFile):
		return BoltRaftStore
	case d.has(logDir) || d.has(movingFile):
		return SharedRaftStore
	}
	return AnyRaftStore
}
