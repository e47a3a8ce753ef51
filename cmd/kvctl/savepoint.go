package main

import (
	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/txn"
)

func (g *globals) savepointCommand() *cobra.Command {
	return g.bindSavepoint(txn.Savepoint, &cobra.Command{
		Use:   "savepoint NAME",
		Short: "Mark a point in a transaction that rollback-to can return to",
		Long: `Mark a point in a transaction that rollback-to can return to. Savepoints nest.
If a name is used again, it refers to the latest savepoint with that name.`,
		Example: `  kvctl savepoint --txn "$T" leg2
  kvctl put --txn "$T" seat/LH400/12A alice
  kvctl rollback-to --txn "$T" leg2`,
	})
}

func (g *globals) rollbackToCommand() *cobra.Command {
	return g.bindSavepoint(txn.RollbackTo, &cobra.Command{
		Use:   "rollback-to NAME",
		Short: "Undo a transaction's writes since a savepoint",
		Long: `Undo a transaction's writes since a savepoint. That savepoint is kept, and later
savepoints are forgotten. The reads made since the savepoint stay protected from
conflicts until the transaction ends.`,
		Example: `  kvctl rollback-to --txn "$T" leg2`,
	})
}

func (g *globals) releaseCommand() *cobra.Command {
	return g.bindSavepoint(txn.Release, &cobra.Command{
		Use:     "release NAME",
		Short:   "Forget a savepoint and those after it, and keep their writes",
		Example: `  kvctl release --txn "$T" leg2`,
	})
}

func (g *globals) bindSavepoint(op txn.Op, cmd *cobra.Command) *cobra.Command {
	return g.bind(cmd, insideTxn, func(args []string) (action, error) {
		names, err := operands(cmd, args, 1)
		if err != nil {
			return nil, err
		}
		return write(txn.Write{Op: op, Key: names[0]}), nil
	})
}
