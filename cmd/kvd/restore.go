package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/kvd-db/kvd/internal/backup/restore"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/daemon"
	"github.com/kvd-db/kvd/txn"
)

func restoreCommand() *cobra.Command {
	var job restore.Job
	cmd := &cobra.Command{
		Use:   "restore FILE|- --data-dir DIR",
		Short: "Make the first node of a new cluster from a backup",
		Long: `Make the first node of a new cluster from a file that 'kvctl backup' wrote. If
FILE is -, read standard input. DIR must be new or empty, and is left as it was if
any part of the backup is damaged. Afterwards, run 'kvd serve' on DIR, at any
address, without --join.`,
		Example: `  kvd restore monday.kvd --data-dir restored
  gunzip -c monday.kvd.gz | kvd restore - --data-dir restored`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if err := cli.FromEnvironment(cmd.Flags(), "KVD"); err != nil {
				return err
			}
			source := os.Stdin
			if args[0] != "-" {
				if source, err = cli.OpenFile(args[0]); err != nil {
					return err
				}
				defer func() { _ = source.Close() }()
			}
			if term.IsTerminal(int(source.Fd())) {
				return txn.Invalid.Errorf("a backup cannot be typed; name a file, or redirect the input")
			}
			job.Source = source
			result, err := runRestore(cmd.Context(), job)
			if err == nil {
				_, err = fmt.Fprintf(cmd.OutOrStdout(), "restored %s as of %d\n", cli.RowCount(result.Rows), result.Timestamp)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&job.Dir, "data-dir", "", "make the node's data directory at `DIR`")
	daemon.AddRaftStoreFlag(cmd.Flags(), &job.RaftStore)
	return cmd
}

func runRestore(ctx context.Context, job restore.Job) (restore.Result, error) {
	// The first signal lets the restore clean up; a second ends the process.
	ctx, release := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer release()
	context.AfterFunc(ctx, release)
	progress := cli.NewProgress(os.Stderr, term.IsTerminal(int(os.Stderr.Fd())))
	defer progress.Clear()
	job.Progress = func(phase restore.Phase, rows int64) { progress.Rows(string(phase), rows) }
	result, err := job.Run(ctx)
	if err != nil && ctx.Err() != nil {
		err = errors.New("interrupted; nothing was restored")
	}
	return result, err
}
