package replica

import (
	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// raftStore keeps one group's Raft state on disk: its entries, its term, its vote
// and the record of its snapshot. It only stores. The rules of Raft, and what is
// kept in memory, are in store (logstore.go). It is a sharedStore or a boltStore, and
// raftstore_test.go holds both to this contract.
//
// Each write is atomic. Except for append, it is durable when it returns nil, and so
// is every earlier write. No write succeeds once storage.Engines.Err has failed.
// Calls may overlap, but for create, load and erase.
type raftStore interface {
	// create records that the node is this member of the group, together with the
	// member's first state. For a group that exists, load is the first call instead.
	create(self txn.Member, first stateChange) error
	load() (storedState, error)
	// entry returns nil if no entry is stored at index.
	entry(index Index) (*logRecord, error)
	// append makes entries readable. Unless it fails, the caller must call
	// synced, which returns once they and all earlier entries are durable.
	append(logs []*raft.Log) (synced func() error, err error)
	// deleteEntries deletes a prefix or a suffix of the log.
	deleteEntries(from, through Index) error
	save(change stateChange) error
	// erase deletes all that the group has in the store and in the log engine. It
	// may be repeated, and may be called for a group that was never created.
	erase() error
	// tick is called once in each tickPeriod, and reports whether a file that only
	// this group writes has stalled. It does not block.
	tick() (stalled bool)
}

// storedState is what a raftStore holds besides the entries themselves.
type storedState struct {
	first, last Index // both zero if the log is empty
	term        Term
	vote        voteRecord
	snapshot    snapshotRecord
}

// stateChange is one atomic write. A field that is zero changes nothing.
type stateChange struct {
	term        Term
	vote        *voteRecord
	snapshot    *snapshotRecord
	dropEntries bool
}

// raftStore returns a group's store, of the kind that the data directory has.
func (d *disk) raftStore(group txn.GroupID) raftStore {
	if d.engines.RaftStore() == storage.BoltRaftStore {
		return &boltStore{disk: d, group: group}
	}
	return &sharedStore{disk: d, group: group}
}
