package main

import (
	"context"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/txn"
)

// write returns an action that applies w, or adds it to the session's transaction.
func write(w txn.Write) action {
	return func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
		at, err := s.Write(ctx, w)
		switch {
		case err != nil:
			return err
		case !s.Txn.IsZero():
			return p.Buffered(s.Txn)
		}
		return p.Committed(at)
	}
}

func (g *globals) putCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put KEY VALUE|-",
		Short: "Set a key to a value",
		Long:  "Set a key to a value. If VALUE is -, the value is the exact bytes of standard input.\n" + conditionHelp,
		Example: `  kvctl put alice 10
  kvctl put --txn "$T" alice 9
  kvctl put 'id\x00\xff' 'two\x0alines'
  kvctl put photo - < photo.jpg
  kvctl put user/alice new --if-absent
  kvctl put leader node2 --if-value node1`,
	}
	conditions := conditionFlags(cmd, txn.Put)
	return g.bind(cmd, insideTxn, func(args []string) (action, error) {
		pair, err := operands(cmd, args, 2)
		if err != nil {
			return nil, err
		}
		if err := txn.CheckKey(pair[0]); err != nil {
			return nil, err
		}
		if args[1] == "-" {
			pair[1], err = ctl.ReadValue(cmd.InOrStdin())
		}
		return write(txn.Write{Op: txn.Put, Key: pair[0], Value: pair[1], Conditions: conditions.given()}), err
	})
}

func (g *globals) addCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add KEY DELTA",
		Short: "Add to the decimal integer in a key, without reading it first",
		Long: `Add to the decimal 64-bit integer in a key. A missing key counts as 0. An
overflow, or a value that is not such a number, is a failed condition.
` + conditionHelp,
		Example: `  kvctl add visits 1
  kvctl add alice -5 --min 0
  kvctl add --txn "$T" zoe 5 --if-exists`,
	}
	conditions := conditionFlags(cmd, txn.Add)
	return g.bind(cmd, insideTxn, func(args []string) (action, error) {
		pair, err := operands(cmd, args, 2)
		if err != nil {
			return nil, err
		}
		delta, err := strconv.ParseInt(string(pair[1]), 10, 64)
		if err != nil {
			return nil, txn.Invalid.Errorf("cannot add %s; give a decimal 64-bit integer, such as 5 or -5", txn.Quote(pair[1]))
		}
		return write(txn.Write{Op: txn.Add, Key: pair[0], Delta: delta, Conditions: conditions.given()}), nil
	})
}

func (g *globals) delCommand() *cobra.Command {
	var prefix string
	var all bool
	cmd := &cobra.Command{
		Use:   "del KEY | --prefix P | --all",
		Short: "Delete a key, or every key with a prefix",
		Long:  "Delete a key, or every key with a prefix in one atomic step. A missing key\nis not an error.\n" + conditionHelp,
		Example: `  kvctl del alice
  kvctl del --prefix session/
  kvctl del leader --if-value node1`,
	}
	conditions := conditionFlags(cmd, txn.Delete)
	cmd.Flags().StringVar(&prefix, "prefix", "", "delete the keys that begin with `P`, which must not be empty")
	cmd.Flags().BoolVar(&all, "all", false, "delete every key in the cluster")
	return g.bind(cmd, insideTxn, func(args []string) (action, error) {
		byPrefix := cmd.Flags().Changed("prefix")
		switch {
		case !byPrefix && !all:
			keys, err := operands(cmd, args, 1)
			if err != nil {
				return nil, err
			}
			return write(txn.Write{Op: txn.Delete, Key: keys[0], Conditions: conditions.given()}), nil
		case conditions.given() != nil:
			return nil, txn.Invalid.Errorf("a condition is about one key; it cannot go with --prefix or --all")
		case len(args) > 0 || byPrefix && all:
			return nil, txn.Invalid.Errorf("give only one of KEY, --prefix and --all")
		case byPrefix && prefix == "":
			return nil, txn.Invalid.Errorf("an empty prefix matches every key; if you mean that, run 'kvctl del --all'")
		}
		prefixes, err := unescapeAll(prefix)
		if err != nil {
			return nil, err
		}
		r := txn.Prefix(prefixes[0])
		return write(txn.Write{Op: txn.DeleteRange, Key: r.Start, End: r.End}), nil
	})
}
