package main

import (
	"cmp"
	"context"
	"io"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/cmd/kvctl/internal/rowfile"
	"github.com/kvd-db/kvd/internal/cli"
)

func (g *globals) exportCommand() *cobra.Command {
	var e ctl.Export
	cmd := &cobra.Command{
		Use:   "export [FILE]",
		Short: "Write one consistent snapshot as JSON Lines, CSV or TSV",
		Long: `Write one consistent snapshot as JSON Lines, CSV or TSV, to standard output or to
FILE. An existing FILE is replaced only when the export is complete.

'kvctl import' reads the keys and values back byte for byte. A cell that a
spreadsheet would run as a formula is escaped.`,
		Example: `  kvctl export > data.jsonl
  kvctl export users.csv --prefix user/
  kvctl export --format tsv --from a --to n --at -5m`,
		Args: cobra.MaximumNArgs(1),
	}
	formatFlag(cmd, &e.Format, "jsonl")
	timeFlag(cmd, &e.At)
	keyRange := rangeFlags(cmd)
	return g.bind(cmd, insideTxn, func(args []string) (_ action, err error) {
		path := "-"
		if len(args) == 1 {
			path = args[0]
		}
		e.Format = cmp.Or(e.Format, rowfile.FormatOf(path), rowfile.JSONLines)
		e.Range, err = keyRange()
		return func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
			stdout, stderr := cmd.OutOrStdout(), cmd.ErrOrStderr()
			if path == "-" {
				// Redrawing a line would garble rows that go to the same screen.
				_, err := s.Export(ctx, e, stdout, cli.NewProgress(stderr, isTerminal(stderr) && !isTerminal(stdout)))
				return err
			}
			var totals ctl.Totals
			write := func(file io.Writer) (err error) {
				totals, err = s.Export(ctx, e, file, newProgress(cmd))
				return err
			}
			if err := cli.ReplaceFile(path, write); err != nil {
				return err
			}
			return p.Totals(totals, totals.Exported())
		}, err
	})
}
