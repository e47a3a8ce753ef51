package layout

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/cluster/controller"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// adminRequest is a change of layout, asked for through a client.
type adminRequest func(context.Context, *client.Client) error

func splitRequest(ctx context.Context, c *client.Client) error { return c.Split(ctx, []byte(boundary)) }
func mergeRequest(ctx context.Context, c *client.Client) error { return c.Merge(ctx, []byte(boundary)) }

func moveRequest(from, to txn.NodeID) adminRequest {
	return func(ctx context.Context, c *client.Client) error {
		return c.Move(ctx, wire.MoveRequest{Group: 1, From: from, To: to})
	}
}

func drainRequest(req wire.DrainRequest) adminRequest {
	return func(ctx context.Context, c *client.Client) error { return c.Drain(ctx, req) }
}

var (
	drainSecond  = drainRequest(wire.DrainRequest{Node: 2})
	removeSecond = drainRequest(wire.DrainRequest{Node: 2, Remove: true})
	cancelSecond = drainRequest(wire.DrainRequest{Node: 2, Cancel: true})
)

// opposites lists requests, each with the one that undoes it.
var opposites = map[string]struct{ do, undo adminRequest }{
	"split":  {splitRequest, mergeRequest},
	"merge":  {mergeRequest, splitRequest},
	"move":   {moveRequest(2, 4), moveRequest(4, 2)},
	"drain":  {drainSecond, cancelSecond},
	"cancel": {cancelSecond, drainSecond},
}

var (
	clientRequests     = []rpc.MethodID{wire.Split.ID, wire.Merge.ID, wire.Move.ID, wire.Drain.ID}
	controllerRequests = []rpc.MethodID{controller.Split.ID, controller.Merge.ID, controller.Move.ID, controller.Drain.ID}
)

// farAdmin returns a client whose requests cross the network on their way from
// its node to the controller.
func (r *rig) farAdmin() *client.Client {
	via := txn.NodeID(1)
	if r.await("rest", atRest).Catalog.Leader == via {
		via = 3
	}
	admin, err := r.c.Client(r.ctx, via)
	r.must(err)
	r.Cleanup(func() { _ = admin.Close() })
	return admin
}

func (r *rig) layout() string {
	s := r.await("rest", atRest)
	text := ""
	for _, n := range s.Nodes {
		text += fmt.Sprintf("node %d is %s\n", n.ID, n.State)
	}
	for _, g := range s.Shards {
		text += fmt.Sprintf("%s from %q is on %v\n", g.Name, g.Range.Start, g.Replicas)
	}
	return text
}

// replayChangesNothing delivers the messages again, wherever the controller now is.
func (r *rig) replayChangesNothing(messages []sim.Message) {
	r.Helper()
	if len(messages) == 0 {
		r.Fatal("no request was recorded")
	}
	before := r.layout()
	for _, m := range messages {
		ctx, cancel := context.WithTimeout(r.ctx, 5*time.Second)
		if m.From == sim.Clients {
			_, _ = r.c.Redeliver(ctx, m, m.To)
		} else {
			m.Request.To = 0
			_, _ = r.leaderOf(r.c.Catalog()).Call(ctx, m.Request)
		}
		cancel()
	}
	time.Sleep(time.Second) // for every node to hear of a change
	if after := r.layout(); after != before {
		r.Fatalf("late copies changed\n%sinto\n%s", before, after)
	}
}

func TestALateRemovalOutlivesItsCancellation(t *testing.T) {
	run(t, cluster(4), func(r *rig) {
		admin := r.farAdmin()
		late := r.c.Intercept(sim.Match{Methods: controllerRequests, Times: 1}, sim.Hold)
		slow := r.c.PauseAt(failpoint.ControllerBeforeMove, 0)
		ctx, cancel := context.WithTimeout(r.ctx, 3*time.Second)
		defer cancel()
		r.fails(removeSecond(ctx, admin), client.ErrUnfinished)
		r.must(cancelSecond(r.ctx, admin))
		slow.Release()
		before := r.layout()
		late.Release()
		time.Sleep(5 * time.Second)
		if after := r.layout(); after != before {
			r.Fatalf("the late removal changed\n%sinto\n%s", before, after)
		}
	})
}

func TestALateCopyUndoesNothing(t *testing.T) {
	for name, pair := range opposites {
		t.Run(name, func(t *testing.T) {
			runLong(t, cluster(4), func(r *rig) {
				r.must(pair.undo(r.ctx, r.admin))
				admin := r.farAdmin()
				copies := r.c.Intercept(sim.Match{Methods: append(clientRequests, controllerRequests...)}, sim.Record)
				r.must(pair.do(r.ctx, admin))
				copies.Release()
				r.must(pair.undo(r.ctx, admin))
				_, err := r.c.MoveLeader(r.ctx, r.c.Catalog())
				r.must(err)
				r.replayChangesNothing(copies.Messages())
			})
		})
	}
}

func TestARetrySucceeds(t *testing.T) {
	requests := map[string]struct{ do, undo adminRequest }{"remove": {removeSecond, cancelSecond}}
	for name, pair := range opposites {
		requests[name] = pair
	}
	for name, pair := range requests {
		t.Run(name, func(t *testing.T) {
			runLong(t, cluster(4), func(r *rig) {
				r.must(pair.undo(r.ctx, r.admin))
				admin := r.farAdmin()
				attempts := r.c.Intercept(sim.Match{Methods: clientRequests}, sim.Record)
				r.c.Intercept(sim.Match{Methods: clientRequests, Times: 1}, sim.DropReply)
				r.must(pair.do(r.ctx, admin))
				if len(attempts.Messages()) < 2 {
					r.Fatal("the request was not repeated")
				}
				r.c.Node(2).Crash() // it reports a failure if it was removed
			})
		})
	}
}

func TestARefusedRequestStaysRefused(t *testing.T) {
	run(t, cluster(4), func(r *rig) {
		admin := r.farAdmin()
		r.c.Node(4).Crash()
		time.Sleep(2 * time.Second)
		copies := r.c.Intercept(sim.Match{Methods: controllerRequests}, sim.Record)
		r.fails(moveRequest(2, 4)(r.ctx, admin), txn.Refused)
		copies.Release()
		r.start(4)
		time.Sleep(2 * time.Second)
		r.replayChangesNothing(copies.Messages())
		r.must(moveRequest(2, 4)(r.ctx, admin))
	})
}

func TestAClientThatSendsNoVersionIsServedAndProtected(t *testing.T) {
	run(t, cluster(4), func(r *rig) {
		via := r.await("rest", atRest).Catalog.Leader%4 + 1
		gateway := rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
			req.Cluster = r.admin.Cluster()
			return r.c.Redeliver(ctx, sim.Message{From: sim.Clients, Request: req}, via)
		})
		copies := r.c.Intercept(sim.Match{Methods: []rpc.MethodID{controller.Split.ID}}, sim.Record)
		for _, method := range []rpc.Method[wire.Boundary, rpc.Empty]{wire.Split, wire.Merge} {
			_, err := method.Call(r.ctx, gateway, &wire.Boundary{Key: []byte(boundary)})
			r.must(err)
		}
		copies.Release()
		r.await("one shard", shards(1))
		r.replayChangesNothing(copies.Messages())
	})
}

func TestRequestsAboutDifferentThingsDoNotConflict(t *testing.T) {
	run(t, cluster(3), func(r *rig) {
		var waits []func() error
		for _, key := range []string{"a", "b", "c", "c"} {
			wait, _ := r.background(func(ctx context.Context) error { return r.admin.Split(ctx, []byte(key)) })
			waits = append(waits, wait)
		}
		for _, wait := range waits {
			r.must(wait())
		}
		r.await("four shards", shards(4))
	})
}

func TestALateJoinDoesNotBringARemovedNodeBack(t *testing.T) {
	config := cluster(3)
	config.Spares, config.Init.Coordinators = 1, 2 // so that node 1, which is asked first, does not lead the catalog
	config.Init.SplitAt = [][]byte{[]byte(boundary)}
	run(t, config, func(r *rig) {
		copies := r.c.Intercept(sim.Match{Methods: []rpc.MethodID{controller.Join.ID}}, sim.Record)
		r.start(4)
		r.await("node 4", func(s *wire.StatusReply) bool { return len(s.Nodes) == 4 && s.Nodes[3].Live })
		copies.Release()
		r.c.Node(4).Crash()
		r.must(r.admin.Drain(r.ctx, wire.DrainRequest{Node: 4, Remove: true}))
		r.replayChangesNothing(copies.Messages())
	})
}
