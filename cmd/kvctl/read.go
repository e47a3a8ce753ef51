package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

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
	cmd.Flags().BoolVar(&read.ForUpdate, "for-update", false, "take the key's write lock now, and not only at the commit")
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
	keyRange := rangeFlags(cmd)
	flags := cmd.Flags()
	flags.IntVar(&q.Limit, "limit", 0, "print at most `N` rows (default: all)")
	flags.BoolVar(&q.Reverse, "reverse", false, "go from the last key to the first")
	flags.BoolVar(&q.KeysOnly, "keys-only", false, "leave the values out")
	return g.bind(cmd, insideTxn, func(args []string) (action, error) {
		if _, err := operands(cmd, args, 0); err != nil {
			return nil, err
		}
		var err error
		q.Range, err = keyRange()
		return func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
			return s.Scan(ctx, q, at, func(pair txn.Pair) error { return p.Row(pair, q.KeysOnly) })
		}, err
	})
}
