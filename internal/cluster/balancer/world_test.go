package balancer

import (
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/txn"
)

const (
	roundTime  = 5 * time.Second
	splitBytes = 512 << 20
	splitRate  = 2500
	keyBytes   = 16
)

// world stands in for a cluster and its controller, a round at a time. It fails the
// test at the first step that is unsafe.
type world struct {
	*testing.T
	View
	random *rand.Rand
	// due is the round in which a group's move may end.
	due     map[txn.GroupID]int
	round   int
	taken   map[Kind]int
	slowest time.Duration // of the calls of Plan
}

// newWorld has a node for each of the zones, and shards of half the size that splits.
func newWorld(t *testing.T, seed uint64, replicas, shards int, zones ...string) *world {
	nodes := make([]catalog.Node, len(zones))
	for i, zone := range zones {
		nodes[i].Zone = zone
	}
	topology, err := catalog.Plan(1, nodes, nil, replicas, 1)
	if err != nil {
		t.Fatal(err)
	}
	w := &world{T: t, random: rand.New(rand.NewPCG(seed, 0)), due: make(map[txn.GroupID]int), taken: make(map[Kind]int), View: View{
		Settings: Settings{DeadAfter: 6 * roundTime, SplitBytes: splitBytes, SplitRate: splitRate, Sustain: 2 * roundTime},
		Topology: topology, Nodes: make(map[txn.NodeID]NodeView), Shards: make(map[txn.GroupID]ShardView),
	}}
	for i := range shards - 1 {
		last := &topology.Shards[i]
		topology.LastGroup++
		last.Change = &catalog.Change{Key: big.NewInt(int64(i+1) << 40).FillBytes(make([]byte, keyBytes)), Child: topology.LastGroup}
		topology.EndSplit(i, true)
	}
	for _, s := range topology.Shards {
		w.Shards[s.ID] = ShardView{Bytes: splitBytes / 2}
	}
	return w
}

// middle returns the key halfway through a range.
func middle(r txn.Range) []byte {
	end := new(big.Int).SetBytes(r.End)
	if len(r.End) == 0 {
		end.Lsh(big.NewInt(1), 8*keyBytes-1)
	}
	return end.Add(end, new(big.Int).SetBytes(r.Start)).Rsh(end, 1).FillBytes(make([]byte, keyBytes))
}

func (w *world) join(zone string, n int) {
	for range n {
		w.Topology.AddNode(catalog.Node{Zone: zone})
	}
}

func (w *world) stop(id txn.NodeID)    { w.Nodes[id] = NodeView{Silent: 1} }
func (w *world) start(id txn.NodeID)   { delete(w.Nodes, id) }
func (w *world) up(id txn.NodeID) bool { return w.Nodes[id].Silent == 0 }

func (w *world) open(n catalog.Node) bool {
	return w.up(n.ID) && n.State == catalog.Active && !w.Nodes[n.ID].DiskLow
}

func (w *world) majority(nodes []txn.NodeID) bool {
	up := 0
	for _, id := range nodes {
		if w.up(id) {
			up++
		}
	}
	return up >= txn.Majority(len(nodes))
}

// step plays a round, and reports whether anything happened or is under way.
func (w *world) step() (busy bool) {
	w.round++
	busy = w.observe()
	start := time.Now()
	steps := Plan(w.View)
	w.slowest = max(w.slowest, time.Since(start))
	next := w.Topology.Next()
	seen := make(map[txn.GroupID]bool)
	for _, s := range steps {
		if seen[s.Group] && s.Group != 0 {
			w.Fatalf("two steps concern group %d", s.Group)
		}
		seen[s.Group] = true
		w.taken[s.Kind]++
		w.take(s, next)
	}
	busy = w.advance(next) || busy || len(steps) > 0
	if err := next.Check(); err != nil {
		w.Fatalf("round %d: %v after %v", w.round, err, steps)
	}
	w.Topology = next
	return busy
}

// observe lets time pass, and reports whether some node is yet to be declared dead.
func (w *world) observe() (waiting bool) {
	for id, n := range w.Nodes {
		if n.Silent > 0 {
			n.Silent += roundTime
			w.Nodes[id] = n
			waiting = waiting || n.Silent < w.Settings.DeadAfter
		}
	}
	for id, s := range w.Shards {
		s.ObserveRate(s.Rate, roundTime, w.Settings)
		w.Shards[id] = s
	}
	w.Leaders = make(map[txn.GroupID]txn.NodeID, len(w.Shards))
	for g := range w.Topology.Groups() {
		if members := txn.NodesOf(g.Members); w.majority(members) {
			w.Leaders[g.ID] = members[slices.IndexFunc(members, w.up)]
		}
	}
	return waiting
}

func (w *world) take(s Step, next *catalog.Topology) {
	switch s.Kind {
	case Place, AddCoordinator:
		if distinct := slices.Compact(slices.Sorted(slices.Values(s.Nodes))); !w.majority(s.Nodes) || len(distinct) < len(s.Nodes) || len(s.Nodes) > next.Replicas {
			w.Fatalf("round %d: %v, when the nodes are %v", w.round, s, w.Nodes)
		}
		if s.Kind == Place {
			w.checkMove(s, next.Group(s.Group))
			w.due[s.Group] = w.round + w.random.IntN(3)
		}
	case Prefer:
		if _, member := txn.MemberOn(next.Group(s.Group).Members, s.Nodes[0]); !member || !w.up(s.Nodes[0]) {
			w.Fatalf("round %d: %v is no member that is up", w.round, s)
		}
	case SplitBySize, SplitByLoad:
		i := next.ShardIndex(s.Group)
		if next.Busy(i) || next.BeginSplit(i, middle(next.Shards[i].Keys), false) != nil {
			w.Fatalf("round %d: cannot %v", w.round, s)
		}
	case Merge:
		if i := next.ShardIndex(s.Group); next.Busy(i) || next.Busy(i+1) {
			w.Fatalf("round %d: cannot %v", w.round, s)
		}
	case DropShard, DropNode:
	}
	s.Apply(next, w.View)
}

func (w *world) checkMove(s Step, g *catalog.Group) {
	for _, id := range s.Nodes {
		if _, hosted := txn.MemberOn(g.Hosts(), id); !hosted && !w.open(*w.Topology.Node(id)) {
			w.Fatalf("round %d: %v sends a replica to node %d, which cannot take it", w.round, s, id)
		}
	}
	if w.Leaders[g.ID] == 0 {
		w.Fatalf("round %d: %v, which has no leader", w.round, s)
	}
}

// advance ends the moves that are due and can end, and takes splits and merges a phase on.
func (w *world) advance(t *catalog.Topology) (busy bool) {
	for g := range t.Groups() {
		if !g.Moving() || w.Leaders[g.ID] == 0 || !w.majority(txn.NodesOf(g.Target)) {
			continue
		}
		busy = true
		if w.round >= w.due[g.ID] && !slices.ContainsFunc(g.Target, func(m txn.Member) bool { return !w.up(m.Node) && !slices.Contains(g.Members, m) }) {
			g.EndMove()
		}
	}
	for i := 0; i < len(t.Shards); i++ {
		if s := &t.Shards[i]; s.Change != nil && w.Leaders[s.ID] != 0 {
			busy = true
			w.reshape(t, i)
		}
	}
	return busy
}

func (w *world) reshape(t *catalog.Topology, i int) {
	left := &t.Shards[i]
	id, seen := left.ID, w.Shards[left.ID]
	if !left.Merging() {
		half := ShardView{Bytes: seen.Bytes / 2, Rate: seen.Rate / 2}
		w.Shards[id], w.Shards[left.Change.Child] = half, half
		t.EndSplit(i, true)
		return
	}
	switch right := &t.Shards[i+1]; {
	case slices.ContainsFunc(left.Members, func(m txn.Member) bool { return !w.up(m.Node) }) || w.Leaders[right.ID] == 0:
	case right.Moving():
		return
	default:
		w.Shards[id] = ShardView{Bytes: seen.Bytes + w.Shards[right.ID].Bytes, Rate: seen.Rate + w.Shards[right.ID].Rate}
		w.Shards[right.ID] = ShardView{Spent: 1}
		t.SetPhase(i, catalog.Absorbing)
	}
	t.EndMerge(i)
}

// runToRest plays until nothing has happened for longer than any of the policy's delays.
func (w *world) runToRest(limit int) (rounds int) {
	w.Helper()
	clear(w.taken)
	for n, quiet := 0, 0; quiet <= int(10*w.Settings.Sustain/roundTime)+1; n++ {
		quiet++
		if w.step() {
			rounds, quiet = n+1, 0
		}
		if rounds > limit {
			w.Fatalf("not at rest after %d rounds and %v; next is %v", limit, w.taken, Plan(w.View))
		}
	}
	return rounds
}

// extent is the least and the most of a count.
type extent struct{ least, most int }

func (w *world) extent(counts map[txn.NodeID]int, among func(catalog.Node) bool) extent {
	e := extent{least: catalog.MaxShards * 2}
	for _, n := range w.Topology.Nodes {
		if w.open(n) && among(n) {
			e = extent{min(e.least, counts[n.ID]), max(e.most, counts[n.ID])}
		}
	}
	return e
}

func anywhere(catalog.Node) bool { return true }

// audit checks a world at rest that has at least as many open nodes as replicas.
func (w *world) audit() (replicasByZone map[string]extent, leaders extent) {
	w.Helper()
	t, room := w.Topology, make(map[string]int)
	for _, n := range t.Nodes {
		if w.open(n) {
			room[n.Zone]++
		} else if n.State == catalog.Removing {
			w.Fatalf("node %d was never dropped", n.ID)
		}
	}
	replicas, leads := make(map[txn.NodeID]int), make(map[txn.NodeID]int)
	for g := range t.Groups() {
		leads[g.Preferred]++
		for _, m := range g.Members {
			replicas[m.Node]++
		}
		w.auditGroup(g, room)
	}
	replicasByZone = make(map[string]extent)
	for zone := range room {
		e := w.extent(replicas, func(n catalog.Node) bool { return n.Zone == zone })
		replicasByZone[zone] = e
		if e.most > e.least+1 {
			w.Fatalf("the nodes of zone %q have %v replicas", zone, e)
		}
	}
	return replicasByZone, w.extent(leads, anywhere)
}

func (w *world) auditGroup(g *catalog.Group, room map[string]int) {
	w.Helper()
	inZone, most := make(map[string]int), 0
	for _, m := range g.Members {
		n := w.Topology.Node(m.Node)
		inZone[n.Zone]++
		if !w.open(*n) {
			w.Fatalf("%s is still on node %d", g.Name, n.ID)
		}
		most = max(most, inZone[n.Zone])
	}
	if _, member := txn.MemberOn(g.Members, g.Preferred); !member || g.Moving() || len(g.Members) != w.Topology.Replicas {
		w.Fatalf("at rest: %+v", g)
	}
	for zone, nodes := range room {
		if inZone[zone] < min(nodes, most-1) {
			w.Fatalf("%s is spread as %v, although the zones have %v nodes", g.Name, inZone, room)
		}
	}
	if seen := w.Shards[g.ID]; seen.Bytes > splitBytes {
		w.Fatalf("%s has %d bytes", g.Name, seen.Bytes)
	}
}
