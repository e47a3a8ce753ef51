package daemon

import (
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/cluster/balancer"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// options are the flags of serve.
type options struct {
	dir                           string
	listen, advertise, http, join string
	raftStore                     storage.RaftStore
	zone                          string
	certs                         string
	insecure                      bool
	history, deadAfter            time.Duration
	shardSize, copyRate           size
	shardLoad                     uint64
	logLevel, logFormat           string
}

// Command returns the serve command. If adjust is not nil, it may change the
// node's configuration after the flags have been read.
func Command(adjust func(*node.Config)) *cobra.Command {
	o := options{shardSize: node.DefaultSplitBytes, copyRate: node.DefaultCopyRate}
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run a node",
		Long: `Run a node. Without --join, a new node is a cluster of one, and serves at once.
With --join, it enters the cluster of the listed nodes, and is given its share of
the data. If the listed nodes have no cluster yet, they all wait until you run
'kvctl init' once. Restart a node with the same command line; its address and its
zone may change.

A data directory keeps the Raft store that it was made with. Without --raft-store,
the node uses that store; with the name of the other store, it refuses to start.

Give every node the same --dead-after, --shard-size and --shard-load. The cluster
uses the values of whichever node leads the catalog at the time.

Every flag can be set in the environment: KVD_DATA_DIR for --data-dir, and so on.
On SIGTERM or Ctrl-C, the node hands its leadership to other nodes and exits 0.`,
		Example: `  kvd serve

  # A second node joins it while it serves.
  kvd serve --data-dir data2 --listen 127.0.0.1:7401 --join 127.0.0.1:7400

  # Or three nodes on one machine, with two shards.
  export KVD_JOIN=127.0.0.1:7400,127.0.0.1:7401,127.0.0.1:7402
  for i in 0 1 2; do kvd serve --data-dir data$i --listen 127.0.0.1:740$i & done
  kvctl init --split-at n`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := cli.FromEnvironment(cmd.Flags(), "KVD"); err != nil {
				return err
			}
			config, err := o.config(cmd)
			if err != nil {
				return err
			}
			if adjust != nil {
				adjust(&config)
			}
			return run(cmd.Context(), config)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&o.dir, "data-dir", "./kvd-data", "keep the node's data in `DIR`")
	AddRaftStoreFlag(flags, &o.raftStore)
	flags.StringVar(&o.listen, "listen", "127.0.0.1:7400", "serve clients and other nodes on `HOST:PORT`")
	flags.StringVar(&o.http, "http", "", "serve JSON, metrics and the dashboard on `HOST:PORT`, or \"off\" (default: the listen port plus 1000)")
	flags.StringVar(&o.advertise, "advertise", "", "the `HOST:PORT` at which other nodes reach this one (default: --listen)")
	flags.StringVar(&o.join, "join", "", "the addresses `A,B,C` of any nodes of a running cluster, or of all the nodes of a new cluster")
	flags.StringVar(&o.zone, "zone", "", "the `LABEL` of this node's failure domain, such as its rack; each group's replicas are spread over zones")
	flags.DurationVar(&o.deadAfter, "dead-after", node.DefaultDeadAfter, "replace the replicas of a node that has not answered for this long")
	flags.Var(&o.shardSize, "shard-size", "split a shard that grows beyond this size")
	flags.Uint64Var(&o.shardLoad, "shard-load", node.DefaultSplitRate, "split a shard that keeps serving more than this many `KEYS` a second")
	flags.Var(&o.copyRate, "copy-rate", "send at most this much data a second when copying replicas to other nodes")
	flags.StringVar(&o.certs, "certs", "", "require mutual TLS, with the node's certificate in `DIR` (see 'kvd certs')")
	flags.BoolVar(&o.insecure, "insecure", false, "allow addresses other than loopback without --certs")
	flags.DurationVar(&o.history, "history", node.DefaultHistory, "how far back reads can go")
	flags.StringVar(&o.logLevel, "log-level", "info", "log from `LEVEL` up: debug, info, warn or error")
	cli.SetChoices(flags.Lookup("log-level"), "debug", "info", "warn", "error")
	flags.StringVar(&o.logFormat, "log-format", "text", "write the log as `FORMAT`: text or json")
	cli.SetChoices(flags.Lookup("log-format"), "text", "json")
	return cmd
}

// config checks the flags and returns the node's configuration. It refuses empty
// and zero values, which a node would read as a default or as "off".
func (o *options) config(cmd *cobra.Command) (node.Config, error) {
	var level slog.Level
	var err error
	switch {
	case level.UnmarshalText([]byte(o.logLevel)) != nil:
		err = txn.Invalid.Errorf("%.64q is not a log level; choose debug, info, warn or error", o.logLevel)
	case o.logFormat != "text" && o.logFormat != "json":
		err = txn.Invalid.Errorf("%.64q is not a log format; choose text or json", o.logFormat)
	case o.http == "" && cmd.Flags().Changed("http"):
		err = txn.Invalid.Errorf("--http is empty; give HOST:PORT, or off")
	case o.dir == "":
		err = txn.Invalid.Errorf("--data-dir is empty; name a directory")
	case o.listen == "":
		err = txn.Invalid.Errorf("--listen is empty; give HOST:PORT")
	case o.join == "" && cmd.Flags().Changed("join"):
		err = txn.Invalid.Errorf("--join is empty; list the cluster's nodes, or leave it out for a cluster of one")
	case o.certs == "" && cmd.Flags().Changed("certs"):
		err = txn.Invalid.Errorf("--certs is empty; name a directory")
	case o.history == 0:
		err = txn.Invalid.Errorf("--history is 0; it must be at least 1s")
	case o.deadAfter < time.Second:
		err = txn.Invalid.Errorf("--dead-after is %v; it must be at least 1s", o.deadAfter)
	case o.shardLoad == 0:
		err = txn.Invalid.Errorf("--shard-load is 0; it must be at least 1")
	}
	return node.Config{
		Certs: o.certs, Insecure: o.insecure,
		Dir: o.dir, Listen: o.listen, Advertise: o.advertise, Join: cli.Addresses(o.join), History: o.history,
		RaftStore: o.raftStore, Zone: o.zone, CopyRate: int64(o.copyRate),
		Balance: balancer.Settings{DeadAfter: o.deadAfter, SplitBytes: uint64(o.shardSize), SplitRate: float64(o.shardLoad)},
		HTTP:    httpConfig(o.http, o.listen), Logger: o.logger(cmd, level),
	}, err
}

func (o *options) logger(cmd *cobra.Command, level slog.Level) *slog.Logger {
	if o.logFormat == "json" {
		return slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level}))
	}
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level}))
}
