package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/loadgen"
	"github.com/kvd-db/kvd/txn"
)

func (g *globals) benchCommand() *cobra.Command {
	var b ctl.Benchmark
	var kind, prefix string
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure the cluster's throughput and latency",
		Long: `Measure the cluster's throughput and latency. It writes keys under an unused
prefix, and deletes them afterwards. Each key is the prefix and ten digits, so the
keys span several shards only if a shard boundary lies among them.

The workloads are:

  transfer    lock and read two accounts, and write both
  optimistic  the same transfer, reading without locks
  guarded     a transfer in one request: two adds, the first with a minimum of 0
  put         overwrite a random key
  get         read a random key`,
		Example: `  kvctl bench
  kvctl bench --workload get --clients 256 --duration 30s`,
		Args: cobra.NoArgs,
	}
	flags := cmd.Flags()
	flags.StringVar(&kind, "workload", string(loadgen.Transfer), "run the workload `NAME`: transfer, optimistic, guarded, put or get")
	cli.SetChoices(flags.Lookup("workload"), string(loadgen.Transfer), string(loadgen.Optimistic), string(loadgen.Guarded),
		string(loadgen.Put), string(loadgen.Get))
	flags.IntVar(&b.Clients, "clients", 64, "keep `N` requests in flight")
	flags.DurationVar(&b.Duration, "duration", 10*time.Second, "measure for this long, after a short warm-up")
	flags.IntVar(&b.Data.Keys, "keys", 10_000, "use `N` keys")
	flags.IntVar(&b.Data.ValueBytes, "value-size", 100, "write values of `N` bytes")
	flags.StringVar(&prefix, "prefix", "kvctl-bench/", "put the keys under `P`")
	return g.bind(cmd, outsideTxn, func([]string) (action, error) {
		raw, err := cli.Unescape(prefix)
		b.Kind = loadgen.Kind(kind)
		b.Data.Prefix = string(raw)
		b.Data.Bare = b.Kind == loadgen.Guarded
		if b.Data.Bare && flags.Changed("value-size") {
			return nil, txn.Invalid.Errorf("the values of the guarded workload are plain numbers; leave out --value-size")
		}
		return func(ctx context.Context, s *ctl.Session, p *ctl.Printer) error {
			result, err := s.Bench(ctx, b)
			if err != nil {
				return err
			}
			return p.Bench(b, result)
		}, err
	})
}
