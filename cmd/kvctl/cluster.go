package main

import (
	"context"
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

func (g *globals) initCommand() *cobra.Command {
	var req wire.InitRequest
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Make a cluster of nodes that were started with --join",
		Long:  "Make a cluster of nodes that were started with --join. Run it once. It returns\nwhen the cluster is ready for requests.",
		Example: `  kvctl init
  kvctl init --split-at g,n,t --replicas 5`,
		Args: cobra.NoArgs,
	}
	flags := cmd.Flags()
	flags.Func("split-at", "start a shard at each of the keys `K1,K2`; write a comma in a key as \\x2c", func(list string) error {
		keys, err := unescapeAll(strings.Split(list, ",")...)
		req.SplitAt = append(req.SplitAt, keys...)
		return err
	})
	flags.IntVar(&req.Replicas, "replicas", 0, "keep `N` copies of each group, once there are that many nodes (default 3)")
	flags.IntVar(&req.Coordinators, "coordinators", 1, "start with `N` coordinator groups; more are added as the cluster grows")
	return g.bind(cmd, outsideTxn, func([]string) (action, error) {
		if req.Coordinators < 1 || req.Replicas < 1 && flags.Changed("replicas") {
			return nil, txn.Invalid.Errorf("--replicas and --coordinators must be at least 1")
		}
		return func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
			status, err := s.Init(ctx, req)
			if err != nil {
				return err
			}
			return p.Initialized(status)
		}, nil
	})
}

func (g *globals) statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show the cluster's health, nodes, leaders and locks",
		Long: `Show the cluster's health, any repairs that are under way, and its nodes, leaders
and locks. For a large cluster, it lists only the nodes and groups that need
attention. It works as long as one node is up.`,
		Example: "  kvctl status\n  kvctl status -o json",
		Args:    cobra.NoArgs,
	}
	return g.bindStatus(cmd, (*ctl.Printer).Status)
}

// bindStatus makes cmd fetch the cluster's status and print it with show.
func (g *globals) bindStatus(cmd *cobra.Command, show func(*ctl.Printer, *wire.StatusReply) error) *cobra.Command {
	return g.bind(cmd, outsideTxn, always(func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
		status, err := s.Status(ctx)
		if err != nil {
			return err
		}
		return show(p, status)
	}))
}

func (g *globals) checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Verify that the replicas of each group hold the same data",
		Long: `Have the replicas of each group hash their data at one log index, and compare the
hashes. It exits 7 if they differ, and 4 if a replica gave no hash.`,
		Example: "  kvctl check",
		Args:    cobra.NoArgs,
	}
	return g.bind(cmd, outsideTxn, always(func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
		report, err := s.Check(ctx)
		if err != nil {
			return err
		}
		printErr := p.Check(report)
		return errors.Join(ctl.Verdict(report), printErr)
	}))
}
