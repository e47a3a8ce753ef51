package main

import (
	"context"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

const changeHelp = `

The command shows its progress, and returns when the change is complete. Ctrl-C
stops only the waiting: the cluster goes on with the change. If the change is
unsafe now, the command exits 6 and says why.`

// parentCommand returns a command that only holds subcommands. It fails if it is
// run itself, because cobra would answer a mistyped subcommand with the help and
// exit 0.
func parentCommand(name, short, example string, subcommands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: name, Short: short, Example: example, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return txn.Invalid.Errorf("%s needs a command, such as list\nSee '%s --help'.", name, cmd.CommandPath())
		},
	}
	cmd.AddCommand(subcommands...)
	return cmd
}

func (g *globals) shardCommand() *cobra.Command {
	list := &cobra.Command{Use: "list", Short: "List the shards, with their keys, sizes and replicas", Example: "  kvctl shard list", Args: cobra.NoArgs}
	split := &cobra.Command{
		Use:     "split KEY",
		Short:   "Make a shard start at KEY",
		Long:    "Make a shard start at KEY. No data is copied, and the boundary stays until\n'kvctl shard merge' removes it." + changeHelp,
		Example: "  kvctl shard split n",
	}
	merge := &cobra.Command{
		Use:     "merge KEY",
		Short:   "Remove the boundary at KEY",
		Long:    "Merge the shard that starts at KEY into the shard before it. The shard is first\nmoved to that shard's nodes, if it is not on them." + changeHelp,
		Example: "  kvctl shard merge n",
	}
	return parentCommand("shard", "List, split, merge and move shards", "  kvctl shard list\n  kvctl shard split n",
		g.bindStatus(list, (*ctl.Printer).Shards), g.bindBoundary(split, (*ctl.Session).Split), g.bindBoundary(merge, (*ctl.Session).Merge), g.moveCommand())
}

func (g *globals) bindBoundary(cmd *cobra.Command, do func(*ctl.Session, context.Context, []byte, *cli.Progress) (ctl.Changed, error)) *cobra.Command {
	return g.bind(cmd, outsideTxn, func(args []string) (action, error) {
		keys, err := operands(cmd, args, 1)
		return changeAction(cmd, func(ctx context.Context, s *ctl.Session, progress *cli.Progress) (ctl.Changed, error) {
			return do(s, ctx, keys[0], progress)
		}), err
	})
}

func (g *globals) moveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "move ID --from NODE --to NODE",
		Short:   "Move one replica of a shard to another node",
		Long:    "Move one replica of a shard to another node. If the move leaves nodes or zones\nuneven, the balancer may move the replica again." + changeHelp,
		Example: "  kvctl shard move 1 --from 2 --to 4",
	}
	from := cmd.Flags().Uint32("from", 0, "the id of the `NODE` to move the replica from")
	to := cmd.Flags().Uint32("to", 0, "the id of the `NODE` to move the replica to")
	return g.bind(cmd, outsideTxn, func(args []string) (action, error) {
		id, err := idOperand(cmd, args)
		if err == nil && (*from == 0 || *to == 0 || *from == *to) {
			err = txn.Invalid.Errorf("--from and --to must be the ids of two nodes; 'kvctl node list' shows them")
		}
		return changeAction(cmd, func(ctx context.Context, s *ctl.Session, progress *cli.Progress) (ctl.Changed, error) {
			return s.Move(ctx, wire.MoveRequest{Group: txn.GroupID(id), From: txn.NodeID(*from), To: txn.NodeID(*to)}, progress)
		}), err
	})
}

func (g *globals) nodeCommand() *cobra.Command {
	list := &cobra.Command{Use: "list", Short: "List the nodes, with their zones and replica counts", Example: "  kvctl node list", Args: cobra.NoArgs}
	drain := &cobra.Command{
		Use:     "drain ID",
		Short:   "Move every replica off a node, which stays in the cluster",
		Long:    "Move every replica off a node. It stays in the cluster and serves clients, and\ngets no replicas until the drain is cancelled." + changeHelp,
		Example: "  kvctl node drain 2\n  kvctl node drain 2 --cancel",
	}
	var draining wire.DrainRequest
	drain.Flags().BoolVar(&draining.Cancel, "cancel", false, "cancel a drain, or a removal that has not finished")
	remove := &cobra.Command{
		Use:     "remove ID",
		Short:   "Drain a node, live or dead, and take it out of the cluster for good",
		Long:    "Drain a node, live or dead, and take it out of the cluster for good. Its process\nthen exits, and its data directory cannot be used again." + changeHelp,
		Example: "  kvctl node remove 2",
	}
	return parentCommand("node", "List, drain and remove nodes", "  kvctl node list\n  kvctl node remove 2",
		g.bindStatus(list, (*ctl.Printer).Nodes), g.bindDrain(drain, &draining), g.bindDrain(remove, &wire.DrainRequest{Remove: true}))
}

func (g *globals) bindDrain(cmd *cobra.Command, req *wire.DrainRequest) *cobra.Command {
	return g.bind(cmd, outsideTxn, func(args []string) (action, error) {
		id, err := idOperand(cmd, args)
		req.Node = txn.NodeID(id)
		return changeAction(cmd, func(ctx context.Context, s *ctl.Session, progress *cli.Progress) (ctl.Changed, error) {
			return s.Drain(ctx, *req, progress)
		}), err
	})
}

// changeAction returns an action that makes a change of layout and prints the
// result.
func changeAction(cmd *cobra.Command, do func(context.Context, *ctl.Session, *cli.Progress) (ctl.Changed, error)) action {
	return func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
		done, err := do(ctx, s, newProgress(cmd))
		if err != nil {
			return err
		}
		return p.Changed(done)
	}
}

// idOperand parses the only argument as the id of a shard or a node, according to
// the parent command.
func idOperand(cmd *cobra.Command, args []string) (uint32, error) {
	words, err := operands(cmd, args, 1)
	if err != nil {
		return 0, err
	}
	id, err := strconv.ParseUint(string(words[0]), 10, 32)
	if err != nil || id == 0 {
		return 0, txn.Invalid.Errorf("%.64q is not the id of a %s; 'kvctl %[2]s list' shows them", words[0], cmd.Parent().Name())
	}
	return uint32(id), nil
}
