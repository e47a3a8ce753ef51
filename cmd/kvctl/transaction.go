package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

func (g *globals) beginCommand() *cobra.Command {
	var req wire.BeginRequest
	cmd := &cobra.Command{
		Use:   "begin",
		Short: "Open a transaction and print its id",
		Long: `Open a transaction and print its id. Later commands can use the id through any
endpoint. The transaction is kept on the node that began it, and is aborted if
that node dies before the commit.`,
		Example: `  T=$(kvctl begin)
  kvctl put --txn "$T" alice 9
  kvctl commit "$T"

  T=$(kvctl begin --optimistic)`,
		Args: cobra.NoArgs,
	}
	cmd.Flags().BoolVar(&req.ReadOnly, "read-only", false, "read one snapshot, and take no locks")
	cmd.Flags().BoolVar(&req.Optimistic, "optimistic", false, "read one snapshot without locks, and abort at the commit if what was read has changed")
	cmd.Flags().DurationVar(&req.IdleTimeout, "idle-timeout", wire.DefaultIdleTimeout, "abort the transaction after this long without a command")
	return g.bind(cmd, outsideTxn, func([]string) (action, error) {
		if req.IdleTimeout <= 0 {
			return nil, txn.Invalid.Errorf("the idle timeout is %v; it must be positive", req.IdleTimeout)
		}
		if req.ReadOnly && req.Optimistic {
			return nil, txn.Invalid.Errorf("give --read-only or --optimistic, not both")
		}
		return func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
			id, err := s.Begin(ctx, req)
			if err != nil {
				return err
			}
			return p.Begun(id)
		}, nil
	})
}

func (g *globals) commitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "commit [ID]",
		Short: "Commit a transaction and print its timestamp",
		Long: `Commit an open or a prepared transaction, and print its timestamp. Repeating it
gives the same answer.`,
		Example: `  kvctl commit "$T"
  kvctl commit "$T" --trace`,
	}
	trace := cmd.Flags().Bool("trace", false, "draw the commit's timeline: each step, with its group, Raft index and duration")
	return g.bind(cmd, namesTxn, always(func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
		if *trace {
			at, steps, err := s.Trace(ctx, s.Txn)
			return errors.Join(err, p.Traced(at, steps, err))
		}
		at, err := s.Commit(ctx, s.Txn)
		if err != nil {
			return err
		}
		return p.Committed(at)
	}))
}

func (g *globals) prepareCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "prepare [ID]",
		Short: "Make a transaction durable, and leave the decision to the caller",
		Long: `Prepare a transaction, as the first phase of a two-phase commit that you run
across kvd and other systems. If it succeeds, kvd has voted yes: the transaction
survives every restart and never times out. Only commit or abort ends it, through
any endpoint. Until then, every read and write of the keys that it writes waits.
Repeating prepare gives the same answer.`,
		Example: `  kvctl prepare "$T"
  kvctl commit "$T"`,
	}
	return g.bind(cmd, namesTxn, always(func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
		if err := s.Prepare(ctx, s.Txn); err != nil {
			return err
		}
		return p.Prepared(s.Txn)
	}))
}

func (g *globals) abortCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "abort [ID]",
		Aliases: []string{"rollback"},
		Short:   "End an open or a prepared transaction without applying it",
		Example: `  kvctl abort "$T"`,
	}
	return g.bind(cmd, namesTxn, always(func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
		if err := s.Abort(ctx, s.Txn); err != nil {
			return err
		}
		return p.Aborted()
	}))
}

func (g *globals) resolveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "resolve ID",
		Short: "Find out whether a transaction committed, and abort it if it has not",
		Long: `Find out how a transaction with an unknown outcome ended.

If it committed, resolve prints 'committed TIMESTAMP'. If not, resolve makes sure
that it never commits, prints 'aborted' and exits 3. If the cluster cannot tell,
resolve exits 5. It also exits 5 for a prepared transaction, which stays prepared.`,
		Example: `  kvctl commit "$T"
  [ $? = 5 ] && kvctl resolve "$T"`,
	}
	return g.bind(cmd, namesTxn, always(func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
		at, err := s.Resolve(ctx, s.Txn)
		if errors.Is(err, txn.Aborted) {
			return errors.Join(err, p.Aborted())
		}
		if err != nil {
			return err
		}
		return p.Committed(at)
	}))
}
