package daemon

import (
	"github.com/spf13/pflag"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// raftStoreValue is the value of --raft-store.
type raftStoreValue storage.RaftStore

func (v *raftStoreValue) String() string { return string(*v) }

func (*raftStoreValue) Type() string { return "STORE" }

func (v *raftStoreValue) Set(name string) error {
	if name == "" {
		return txn.Invalid.Errorf("it is empty; choose %s or %s", storage.SharedRaftStore, storage.BoltRaftStore)
	}
	store, err := storage.ParseRaftStore(name)
	*v = raftStoreValue(store)
	return err
}

// AddRaftStoreFlag adds --raft-store to a command that makes data directories.
func AddRaftStoreFlag(flags *pflag.FlagSet, store *storage.RaftStore) {
	flags.Var((*raftStoreValue)(store), "raft-store", "keep the Raft logs of a new directory in `STORE`: shared or bolt (default: shared)")
	cli.SetChoices(flags.Lookup("raft-store"), string(storage.SharedRaftStore), string(storage.BoltRaftStore))
}
