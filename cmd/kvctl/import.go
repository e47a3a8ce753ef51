package main

import (
	"cmp"
	"context"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/cmd/kvctl/internal/rowfile"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

func (g *globals) importCommand() *cobra.Command {
	var in ctl.Import
	cmd := &cobra.Command{
		Use:   "import FILE|-",
		Short: "Put the keys and values of a JSON Lines, CSV or TSV file",
		Long: `Put the keys and values of a JSON Lines, CSV or TSV file. If FILE is -, read
standard input. Values are stored as they are written, and the last row for a key
wins.

The whole file is checked before the first write, unless it is a pipe. The rows
are then committed in batches, in order. A failed import says which lines it
applied, and is safe to run again.`,
		Example: `  kvctl import data.jsonl
  kvctl import users.csv --key-column id --value-column email
  gunzip -c data.tsv.gz | kvctl import - --from-line 250001`,
		Args: cobra.ExactArgs(1),
	}
	formatFlag(cmd, &in.Layout.Format, "by its first line")
	flags := cmd.Flags()
	flags.StringVar(&in.Layout.Key, "key-column", "key", "take the keys from the column or JSON member `NAME`")
	flags.StringVar(&in.Layout.Value, "value-column", "value", "take the values from the column or JSON member `NAME`")
	flags.BoolVar(&in.Layout.NoHeader, "no-header", false, "the table has no header, and each row is a key and a value")
	flags.BoolVar(&in.Layout.Escaped, "escaped", false, `read \xNN and \\ in every row, as in the output of scan`)
	flags.Int64Var((*int64)(&in.From), "from-line", 1, "leave out the rows before line `N`, to go on after a failure")
	return g.bind(cmd, insideTxn, func(args []string) (action, error) {
		if in.From < 1 {
			return nil, txn.Invalid.Errorf("--from-line is %d; lines are counted from 1", in.From)
		}
		if in.Layout.NoHeader && (flags.Changed("key-column") || flags.Changed("value-column")) {
			return nil, txn.Invalid.Errorf("without a header the columns have no names; leave out --key-column and --value-column")
		}
		in.Layout.Format = cmp.Or(in.Layout.Format, rowfile.FormatOf(args[0]))
		return func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
			in.Source = cmd.InOrStdin()
			if args[0] != "-" {
				file, err := cli.OpenFile(args[0])
				if err != nil {
					return err
				}
				defer func() { _ = file.Close() }()
				in.Source = file
			} else if file, ok := in.Source.(*os.File); ok && isTerminal(file) {
				// Hide Seek. On some systems it succeeds on a terminal, and does nothing.
				in.Source = struct{ io.Reader }{file}
			}
			totals, err := s.Import(ctx, in, newProgress(cmd))
			if err != nil {
				return err
			}
			return p.Totals(totals, totals.Imported())
		}, nil
	})
}
