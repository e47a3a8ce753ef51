package layout

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/race"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// stop is a failpoint in one group, or in any.
type stop struct {
	point failpoint.Point
	group txn.GroupID
}

func in(group txn.GroupID, points ...failpoint.Point) (stops []stop) {
	for _, point := range points {
		stops = append(stops, stop{point, group})
	}
	return stops
}

// route is a change of layout, and the stops that it passes.
type route struct {
	name   string
	config sim.Config
	stops  []stop
	ask    func(context.Context, *rig) error
	// ended accepts what the cluster must come to by itself.
	ended func(*wire.StatusReply) bool
}

func askMerge(ctx context.Context, r *rig) error { return r.admin.Merge(ctx, []byte(boundary)) }

// moving takes a group away from its leader.
func moving(name string, req wire.MoveRequest, to ...txn.NodeID) route {
	return route{
		name, cluster(4, boundary),
		in(req.Group, failpoint.ControllerBeforeMove, failpoint.ReplicaBeforeBegin, failpoint.MemberAfterAdd,
			failpoint.SnapshotAfterChunk, failpoint.SnapshotBeforeIngest, failpoint.SnapshotAfterIngest, failpoint.SnapshotAfterRecord,
			failpoint.MemberAfterPromote, failpoint.MemberAfterRemove, failpoint.ControllerAfterMove, failpoint.ReplicaDuringErase),
		func(ctx context.Context, r *rig) error { return r.admin.Move(ctx, req) }, placed(req.Group, to...),
	}
}

func routes() []route {
	reshape := []failpoint.Point{failpoint.ShardBeforeReshape, failpoint.ShardAfterReshape}
	growing := cluster(1, boundary)
	growing.Spares = 2
	return []route{
		{
			"split", cluster(3),
			slices.Concat(in(1, reshape...), in(0, failpoint.ControllerBeforeSplit, failpoint.ReplicaBeforeBegin, failpoint.ControllerAfterSplit)),
			func(ctx context.Context, r *rig) error { return r.admin.Split(ctx, []byte(boundary)) }, shards(2),
		},
		// Until a merge is decided, a fault may have it given up.
		{
			"merge", cluster(3, boundary),
			slices.Concat(in(1, reshape...), in(2, reshape...), in(1, failpoint.ControllerAfterExpect, failpoint.ControllerAfterFreeze, failpoint.ControllerAfterReady)),
			askMerge, atRest,
		},
		{"gather", cluster(4, boundary), slices.Concat(in(2, failpoint.SnapshotAfterIngest, failpoint.MemberAfterPromote), in(1, failpoint.ControllerAfterGather)), askMerge, atRest},
		{"absorb", cluster(3, boundary), in(1, failpoint.ControllerAfterAbsorb, failpoint.ControllerAfterRetire), askMerge, shards(1)},
		{
			"thaw", cluster(3, boundary), in(1, failpoint.ControllerAfterFreeze, failpoint.ControllerAfterThaw),
			func(ctx context.Context, r *rig) error {
				r.c.Intercept(sim.Match{Methods: []rpc.MethodID{shard.Ready.ID}}, sim.Drop)
				return askMerge(ctx, r)
			}, shards(2),
		},
		moving("move-shard", wire.MoveRequest{Group: 1, From: 1, To: 4}, 2, 3, 4),
		moving("move-coordinator", wire.MoveRequest{Group: 3, From: 3, To: 2}, 1, 2, 4),
		moving("move-catalog", wire.MoveRequest{Group: 4, From: 4, To: 3}, 1, 2, 3),
		{
			"join", growing,
			slices.Concat(in(0, failpoint.ControllerAfterJoin, failpoint.ReplicaBeforeBegin, failpoint.MemberAfterAdd, failpoint.SnapshotAfterIngest),
				in(1, failpoint.MemberAfterPromote), in(4, failpoint.MemberAfterPromote, failpoint.ControllerAfterMove)),
			func(_ context.Context, r *rig) error {
				for _, n := range r.c.Nodes()[1:] {
					if err := n.Start(r.ctx); err != nil {
						return err
					}
				}
				return nil
			}, allOn(1, 2, 3),
		},
	}
}

type fault struct {
	name   string
	strike func(*sim.Cluster, txn.NodeID)
}

func faults() []fault {
	return []fault{
		{"crash", func(c *sim.Cluster, at txn.NodeID) { c.Node(at).Crash() }},
		{"restart-all", func(c *sim.Cluster, _ txn.NodeID) {
			for _, n := range c.Nodes() {
				n.Crash()
			}
		}},
		{"partition", func(c *sim.Cluster, at txn.NodeID) { c.Isolate(at) }},
	}
}

// faultTime lets the others elect a leader and go on, and a merge time out.
const faultTime = 3 * time.Second

// Without -full, each stop gets one fault, and under -race only some stops do.
func TestMatrix(t *testing.T) {
	row := 0
	for _, route := range routes() {
		for _, at := range route.stops {
			row++
			for i, f := range faults() {
				stopSampled := !race.Enabled || row%10 == 0
				faultSampled := i == row%len(faults())
				if *full || stopSampled && faultSampled {
					_, point, _ := strings.Cut(string(at.point), "/")
					t.Run(fmt.Sprintf("%s/%s@%d/%s", route.name, point, at.group, f.name), func(t *testing.T) {
						run(t, route.config, func(r *rig) { r.cell(route, at, f) })
					})
				}
			}
		}
	}
}

func (r *rig) cell(route route, at stop, f fault) {
	p := r.makePast()
	trap := r.c.At(at.point, at.group, func(h sim.Hit) { f.strike(r.c, h.Node) })
	wait, hangUp := r.background(func(ctx context.Context) error { return route.ask(ctx, r) })
	r.reach(trap)
	hangUp()
	_ = wait() // whatever the operator heard, they do nothing more
	time.Sleep(faultTime)
	r.c.Heal()
	for _, n := range r.c.Nodes() {
		r.start(n.ID())
	}
	r.await("the change to end", route.ended)
	r.must(r.c.Check(r.ctx))
	r.checkPast(p)
}

func TestEveryLayoutFailpointIsInACell(t *testing.T) {
	source, err := os.ReadFile("../../internal/failpoint/failpoint.go")
	if err != nil {
		t.Fatal(err)
	}
	declared := regexp.MustCompile(`"((?:layout|snapshot)/[^"]+)"`).FindAllSubmatch(source, -1)
	if len(declared) == 0 {
		t.Fatal("found no failpoints")
	}
	covered := make(map[failpoint.Point]bool)
	for _, route := range routes() {
		for _, at := range route.stops {
			covered[at.point] = true
		}
	}
	for _, match := range declared {
		if !covered[failpoint.Point(match[1])] {
			t.Errorf("%s is on no route", match[1])
		}
	}
}
