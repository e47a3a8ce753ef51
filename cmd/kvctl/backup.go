package main

import (
	"context"
	"io"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

func (g *globals) backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup FILE|-",
		Short: "Save a consistent snapshot of the cluster, for kvd restore",
		Long: `Save every key as it is at one moment, while the cluster goes on serving. FILE
must not exist, and appears only when it is complete and synced. With -, the
backup goes to standard output. 'kvd restore' makes a new cluster from it.`,
		Example: `  kvctl backup monday.kvd
  kvctl backup - | gzip > monday.kvd.gz`,
		Args: cobra.ExactArgs(1),
	}
	return g.bind(cmd, outsideTxn, func(args []string) (action, error) {
		if args[0] == "-" && isTerminal(cmd.OutOrStdout()) {
			return nil, txn.Invalid.Errorf("a backup is not text; name a file, or redirect the output")
		}
		return func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
			progress := newProgress(cmd)
			var totals ctl.Totals
			write := func(out io.Writer) (err error) {
				totals, err = s.Backup(ctx, out, progress)
				return err
			}
			if args[0] == "-" {
				return write(cmd.OutOrStdout())
			}
			if err := cli.CreateFile(args[0], write); err != nil {
				return err
			}
			return p.Totals(totals, totals.BackedUp())
		}, nil
	})
}
