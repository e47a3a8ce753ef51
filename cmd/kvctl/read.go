package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

func timeFlag(cmd *cobra.Command, at *cli.Time) {
	cmd.Flags().Func("at", "read as of `TIME`: a timestamp, RFC 3339, or an age such as -5m", func(text string) (err error) {
		*at, err = cli.ParseTime(text)
		return err
	})
}

// rangeFlags adds --prefix, --from and --to, and returns what reads them.
func rangeFlags(cmd *cobra.Command) func() (txn.Range, error) {
	flags := cmd.Flags()
	prefix := flags.String("prefix", "", "only the keys that begin with `P`")
	from := flags.String("from", "", "start at `KEY`")
	to := flags.String("to", "", "stop before `KEY`")
	return func() (txn.Range, error) {
		bounds, err := unescapeAll(*prefix, *from, *to)
		switch {
		case err != nil:
			return txn.Range{}, err
		case !flags.Changed("prefix"):
			return txn.Range{Start: bounds[1], End: bounds[2]}, nil
		case flags.Changed("from") || flags.Changed("to"):
			return txn.Range{}, txn.Invalid.Errorf("give --prefix, or --from and --to, not both")
		default:
			return txn.Prefix(bounds[0]), nil
		}
	}
}

func (g *globals) getCommand() *cobra.Command {
	var read ctl.Read
	cmd := &cobra.Command{
		Use:   "get KEY",
		Short: "Print the value of a key",
		Example: `  kvctl get alice
  kvctl get alice --at -5m
  kvctl get --txn "$T" --for-update alice
  kvctl get -o raw photo > photo.jpg`,
	}
	timeFlag(cmd, &read.At)
	cmd.Flags().BoolVar(&read.ForUpdate, "for-update", false, "take the write lock now, instead of upgrading at commit")
	return g.bind(cmd, insideTxn, func(args []string) (action, error) {
		keys, err := operands(cmd, args, 1)
		return func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
			value, err := s.Get(ctx, keys[0], read)
			if err != nil {
				return err
			}
			return p.Value(txn.Pair{Key: keys[0], Value: value})
		}, err
	})
}

func (g *globals) scanCommand() *cobra.Command {
	var q txn.Query
	var at cli.Time
	cmd := &cobra.Command{
		Use:   "scan [--prefix P | --from K --to K]",
		Short: "Print keys and values in order, from one consistent snapshot",
		Example: `  kvctl scan
  kvctl scan --prefix user/ --keys-only
  kvctl scan --from a --to n --reverse --limit 10
  kvctl scan --at -5m -o json`,
	}
	timeFlag(cmd, &at)
	keys, flags := rangeFlags(cmd), cmd.Flags()
	flags.IntVar(&q.Limit, "limit", 0, "print at most `N` rows (default: all)")
	flags.BoolVar(&q.Reverse, "reverse", false, "go from the last key to the first")
	flags.BoolVar(&q.KeysOnly, "keys-only", false, "leave the values out")
	return g.bind(cmd, insideTxn, func(args []string) (action, error) {
		if _, err := operands(cmd, args, 0); err != nil {
			return nil, err
		}
		var err error
		q.Range, err = keys()
		return func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
			return s.Scan(ctx, q, at, func(pair txn.Pair) error { return p.Row(pair, q.KeysOnly) })
		}, err
	})
}
