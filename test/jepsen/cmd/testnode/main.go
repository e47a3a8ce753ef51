// Command testnode is kvd serve with the switches that the fault suite needs
// and a release must not have.
package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/internal/daemon"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func main() {
	var (
		clock    clock
		proxies  map[string]string
		tuning   node.Tuning
		traps    string
		sustain  time.Duration
		copyRate int64
	)
	serve := daemon.Command(func(c *node.Config) {
		clock.read()
		go clock.follow() // for the life of the process, like the network
		c.Wall = clock.now
		c.Tuning = tuning
		c.Balance.Sustain = sustain
		c.Failpoints = trap(traps, c.Dir)
		c.CopyRate = cmp.Or(copyRate, c.CopyRate)
		c.Network = detour{rpc.NewTCPNetwork(nil, c.Logger), proxies}
	})
	flags := serve.Flags()
	flags.StringVar(&clock.path, "clock-file", "", "add the duration in `FILE` to the wall clock")
	flags.StringToStringVar(&proxies, "proxy", nil, "reach a node through a proxy, as `NODE=PROXY`")
	flags.Int64Var(&tuning.SnapshotBytes, "snapshot-bytes", 0, "cut a group's log after this many bytes")
	flags.DurationVar(&tuning.KeepOutcomes, "keep-outcomes", 0, "how long an outcome can be resolved")
	flags.DurationVar(&sustain, "sustain", 0, "how long a shard must be hot to split")
	flags.Int64Var(&copyRate, "copy-bytes", 0, "like --copy-rate, but in bytes and with no lower limit")
	flags.StringVar(&traps, "trap-file", "", "die at the points of layout changes that `FILE` lists")
	root := &cobra.Command{Use: "testnode", SilenceUsage: true, SilenceErrors: true}
	root.AddCommand(serve)
	if err := root.Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "testnode:", err)
		os.Exit(1)
	}
}

// trap kills the process at a point that the file lists. Of all the nodes that
// share the file, only one can rename it.
func trap(file, dir string) failpoint.Hook {
	return func(point failpoint.Point, _ txn.GroupID, _ txn.ID) {
		name, ok := strings.CutPrefix(string(point), "layout/")
		if !ok {
			return
		}
		armed, _ := os.ReadFile(file)
		if !slices.Contains(strings.Split(string(armed), ","), string(point)) {
			return
		}
		if err := os.Rename(file, dir+".sprung."+name); err == nil {
			os.Exit(1) // which, like SIGKILL, flushes nothing
		}
	}
}

// detour sends each node's traffic through this node's own proxy for it.
type detour struct {
	network rpc.Network
	proxies map[string]string
}

func (d detour) Call(ctx context.Context, address string, req rpc.Request) ([]byte, error) {
	if proxy, ok := d.proxies[address]; ok {
		address = proxy
	}
	return d.network.Call(ctx, address, req)
}

// clock is the wall clock plus the offset in a file, if that exists.
type clock struct {
	path   string
	offset atomic.Int64 // a time.Duration
}

func (c *clock) now() time.Time { return time.Now().Add(time.Duration(c.offset.Load())) }

func (c *clock) follow() {
	for tasks.Sleep(context.Background(), 20*time.Millisecond) {
		c.read()
	}
}

// read keeps the old offset while the file is being rewritten.
func (c *clock) read() {
	text, _ := os.ReadFile(c.path)
	if offset, err := time.ParseDuration(string(text)); err == nil {
		c.offset.Store(int64(offset))
	}
}
