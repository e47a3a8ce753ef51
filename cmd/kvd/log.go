package main

import (
	"errors"
	"io/fs"
	"os"
	"os/signal"
	"strconv"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvd/internal/raftlog"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

func logCommand() *cobra.Command {
	var dir, group string
	cmd := &cobra.Command{
		Use:   "log --data-dir DIR [--group ID]",
		Short: "Print the Raft entries of a stopped node",
		Long: `Print the Raft entries in the data directory of a stopped node, group by group.
Each command of an entry has a line, such as PREPARE, COMMIT, ABORT, FINISH or DONE.
Nothing on disk is changed.

A node cuts its logs from time to time, so old entries may be gone, and the last
entries of a group may never have been committed. The output shows keys, and the
first 64 bytes of each value. It is for people to read, and its layout may change.

An entry that cannot be decoded is marked UNREADABLE or UNKNOWN. The other entries
are still printed, and the exit code is then 1.

The flags can be set in the environment, as KVD_DATA_DIR and KVD_GROUP.`,
		Example: `  kvd log --data-dir kvd-data
  kvd log --data-dir kvd-data --group 2
  kvd log --data-dir kvd-data | grep "$TXN"    # one transaction, in every group`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := cli.FromEnvironment(cmd.Flags(), "KVD"); err != nil {
				return err
			}
			if err := checkIsDirectory(dir); err != nil {
				return err
			}
			var only *txn.GroupID
			if group != "" || cmd.Flags().Changed("group") {
				id, err := strconv.ParseUint(group, 10, 32)
				if err != nil {
					return txn.Invalid.Errorf("%s is not the id of a group; give a number, or leave out --group to see every group", txn.Quote([]byte(group)))
				}
				only = new(txn.GroupID(id))
			}
			// A reader that has seen enough, such as head, is not a failure.
			signal.Ignore(syscall.SIGPIPE)
			err := raftlog.Print(cmd.OutOrStdout(), dir, only)
			if errors.Is(err, syscall.EPIPE) {
				return nil
			}
			return err
		},
	}
	cmd.Flags().StringVar(&dir, "data-dir", "", "read the node's data directory at `DIR`")
	cmd.Flags().StringVar(&group, "group", "", "print only the group with this `ID`")
	return cmd
}

// checkIsDirectory reports a mistaken path as bad usage, as restore does for its file.
func checkIsDirectory(path string) error {
	if path == "" {
		return txn.Invalid.Errorf("name the data directory of a stopped node with --data-dir")
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return txn.Invalid.Errorf("the data directory %s does not exist", path)
	case err != nil:
		return txn.Invalid.Recode(err)
	case !info.IsDir():
		return txn.Invalid.Errorf("%s is not a directory; name a node's data directory", path)
	}
	return nil
}
