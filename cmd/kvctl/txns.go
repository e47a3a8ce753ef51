package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
)

func (g *globals) txnsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "txns",
		Short: "List unfinished transactions, their locks, and who blocks whom",
		Long: `List unfinished transactions, their locks, and who blocks whom. It works as long
as one node is up, and says so if the list may be incomplete. The states are:

  open        it reads and buffers writes
  waiting     it is queued for a lock
  committing  its commit is under way
  in_doubt    a shard has voted yes, and has not heard the decision
  blocked     it is in doubt, the coordinator is out of reach, and no other shard
              knows the decision
  prepared    'kvctl prepare' prepared it, and it waits for commit or abort`,
		Example: `  kvctl txns
  kvctl txns -o json
  kvctl txns --prepared`,
		Args: cobra.NoArgs,
	}
	prepared := cmd.Flags().Bool("prepared", false, "print only the ids of the prepared transactions; this needs a majority, and never prints a partial list")
	return g.bind(cmd, outsideTxn, always(func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
		if *prepared {
			list, err := s.Prepared(ctx)
			if err != nil {
				return err
			}
			return p.PreparedList(list)
		}
		list, err := s.Transactions(ctx)
		if err != nil {
			return err
		}
		return p.Transactions(list)
	}))
}
