package layout

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/race"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

var (
	full = flag.Bool("full", false, "run every cell of the matrix, and every scenario under -race")
	logs = flag.Bool("logs", false, "print what the nodes log")
)

// boundary is where shards split and merge.
const boundary = "m"

// rig is a cluster, its clients, and what they expect it to hold.
type rig struct {
	*testing.T
	c     *sim.Cluster
	ctx   context.Context
	admin *client.Client
	db    *kv.DB
	want  contents
}

// run runs fn on a new cluster in virtual time.
func run(t *testing.T, config sim.Config, fn func(*rig)) {
	t.Helper()
	if *logs {
		config.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
	simtest.Virtual(t, config, func(t *testing.T, c *sim.Cluster) {
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
		defer cancel()
		r := &rig{T: t, c: c, ctx: ctx, want: contents{}}
		r.connect()
		fn(r)
	})
}

// runLong is like run, for a long scenario. Under the race detector it needs -full.
func runLong(t *testing.T, config sim.Config, fn func(*rig)) {
	t.Helper()
	if race.Enabled && !*full {
		t.Skip("needs -full under -race")
	}
	run(t, config, fn)
}

func cluster(nodes int, splitAt ...string) sim.Config {
	config := sim.Config{Nodes: nodes}
	for _, key := range splitAt {
		config.Init.SplitAt = append(config.Init.SplitAt, []byte(key))
	}
	return config
}

func (r *rig) connect() {
	admin, err := r.c.Client(r.ctx)
	r.must(err)
	r.Cleanup(func() { _ = admin.Close() })
	r.admin = admin
	r.db = simtest.Open(r.T, r.c)
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) fails(err, want error) {
	r.Helper()
	if !errors.Is(err, want) {
		r.Fatalf("got %v, want %v", err, want)
	}
}

func (r *rig) split(key string) {
	r.Helper()
	r.must(r.admin.Split(r.ctx, []byte(key)))
}

func (r *rig) merge(key string) {
	r.Helper()
	r.must(r.admin.Merge(r.ctx, []byte(key)))
}

func (r *rig) move(group txn.GroupID, from, to txn.NodeID) {
	r.Helper()
	r.must(r.admin.Move(r.ctx, wire.MoveRequest{Group: group, From: from, To: to}))
}

// background runs fn beside the test, and returns the function that waits for it.
func (r *rig) background(fn func(context.Context) error) (wait func() error, cancel func()) {
	ctx, cancel := context.WithCancel(r.ctx)
	done := make(chan struct{})
	var err error
	go func() {
		defer close(done)
		err = fn(ctx)
	}()
	wait = func() error {
		<-done
		return err
	}
	r.Cleanup(func() { <-done })
	return wait, cancel
}

// reach waits until a node has reached the trap.
func (r *rig) reach(trap *sim.Trap) sim.Hit {
	r.Helper()
	ctx, cancel := context.WithTimeout(r.ctx, 30*time.Second)
	defer cancel()
	hit, err := trap.Wait(ctx)
	r.must(err)
	return hit
}

func (r *rig) start(nodes ...txn.NodeID) {
	r.Helper()
	for _, id := range nodes {
		r.must(r.c.Node(id).Start(r.ctx))
	}
}

// await returns the first status that is as described.
func (r *rig) await(what string, is func(*wire.StatusReply) bool) (status *wire.StatusReply) {
	r.Helper()
	r.must(r.c.Await(r.ctx, func(s *wire.StatusReply) error {
		status = s
		if !is(s) {
			return fmt.Errorf("waiting for %s, in\n%s", what, describe(s))
		}
		return nil
	}))
	return status
}

func describe(s *wire.StatusReply) (text string) {
	for _, n := range s.Nodes {
		text += fmt.Sprintf("node %d at %s: %s, live %t\n", n.ID, n.Address, n.State, n.Live)
	}
	for _, g := range groups(s) {
		text += fmt.Sprintf("%s from %q: on %v, to %v, led by %d, %d bytes %s\n", g.Name, g.Range.Start, g.Replicas, g.Target, g.Leader, g.Bytes, g.Phase)
	}
	return text
}

func groups(s *wire.StatusReply) []wire.GroupStatus { return append(sim.Groups(s), s.Retired...) }

func every(s *wire.StatusReply, is func(wire.GroupStatus) bool) bool {
	return !slices.ContainsFunc(groups(s), func(g wire.GroupStatus) bool { return !is(g) })
}

func atRest(s *wire.StatusReply) bool {
	return every(s, func(g wire.GroupStatus) bool { return g.Leader != 0 && len(g.Target) == 0 && g.Phase == "" })
}

func shards(n int) func(*wire.StatusReply) bool {
	return func(s *wire.StatusReply) bool { return atRest(s) && len(s.Shards) == n }
}

func placed(group txn.GroupID, on ...txn.NodeID) func(*wire.StatusReply) bool {
	return func(s *wire.StatusReply) bool { return atRest(s) && slices.Equal(sim.Group(s, group).Replicas, on) }
}

func allOn(on ...txn.NodeID) func(*wire.StatusReply) bool {
	return func(s *wire.StatusReply) bool {
		return atRest(s) && every(s, func(g wire.GroupStatus) bool { return slices.Equal(g.Replicas, on) })
	}
}

func (r *rig) shardOf(key string) wire.GroupStatus {
	s := r.await("rest", atRest)
	return s.Shards[slices.IndexFunc(s.Shards, func(g wire.GroupStatus) bool { return g.Range.Contains([]byte(key)) })]
}

// at calls a group on one node as a peer would, past every fault.
func (r *rig) at(node txn.NodeID, group txn.GroupID) rpc.Caller {
	return rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
		req.Cluster, req.From, req.Group = r.admin.Cluster(), node, group
		return r.c.Redeliver(ctx, sim.Message{From: node, Request: req}, node)
	})
}

// leaderOf calls a group on whichever node leads it, past every fault.
func (r *rig) leaderOf(group txn.GroupID) rpc.Caller {
	return rpc.CallerFunc(func(ctx context.Context, req rpc.Request) (body []byte, err error) {
		r.await("an answer", func(s *wire.StatusReply) bool {
			leader := sim.Group(s, group).Leader
			if leader != 0 {
				body, err = r.at(leader, group).Call(ctx, req)
			}
			return leader != 0 && (err == nil || !rpc.Undelivered(err))
		})
		return body, err
	})
}

// resolve asks as a client that knows a key of the transaction, or none.
func (r *rig) resolve(id kv.TxID, hint string) (kv.Timestamp, error) {
	parsed, err := txn.ParseID(string(id))
	r.must(err)
	gateway := rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
		req.Cluster = r.admin.Cluster()
		return r.c.Redeliver(ctx, sim.Message{From: sim.Clients, Request: req}, 1)
	})
	reply, err := wire.Resolve.Call(r.ctx, gateway, &wire.ResolveRequest{ID: parsed, Hint: []byte(hint)})
	if err != nil {
		return 0, err
	}
	return kv.Timestamp(reply.Timestamp), nil
}

func (r *rig) merging(ctx context.Context) error { return askMerge(ctx, r) }
