package catalog

import (
	"bytes"
	"slices"

	"github.com/kvd-db/kvd/txn"
)

// The methods here change a Topology that Next has returned. They replace the
// lists within a group, which earlier versions share, and never write to them.

// The bounds on a topology, which travels whole in one message.
const (
	MaxShards        = 16384
	maxBoundaryBytes = 4 << 20
)

// Next returns a copy with the next version.
func (t *Topology) Next() *Topology {
	next := *t
	next.Version++
	next.Nodes = slices.Clone(t.Nodes)
	next.Coordinators = slices.Clone(t.Coordinators)
	next.Shards = slices.Clone(t.Shards)
	next.Retired = slices.Clone(t.Retired)
	return &next
}

// checkSize fails if the topology would be too large with a new shard at each of newStarts.
func (t *Topology) checkSize(newStarts ...[]byte) error {
	shards := len(newStarts)
	size := len(slices.Concat(newStarts...))
	for _, s := range slices.Concat(t.Shards, t.Retired) {
		shards++
		size += len(s.Keys.Start)
		if s.Change != nil {
			shards++
			size += len(s.Change.Key)
		}
	}
	if shards > MaxShards || size > maxBoundaryBytes {
		return txn.TooLarge.Errorf("the cluster is at its limit of %d shards, or of 4 MiB of keys at which they start", MaxShards)
	}
	return nil
}

// AddNode adds an active node, under the next id.
func (t *Topology) AddNode(node Node) {
	t.LastNode++
	node.ID = t.LastNode
	node.State = Active
	t.Nodes = append(t.Nodes, node)
}

// Hosted counts the groups that a node must keep a replica of.
func (t *Topology) Hosted(node txn.NodeID) (n int) {
	for g := range t.Groups() {
		if g.HostedOn(node) {
			n++
		}
	}
	return n
}

// DropNode forgets a node that hosts nothing.
func (t *Topology) DropNode(id txn.NodeID) {
	t.Nodes = slices.DeleteFunc(t.Nodes, func(n Node) bool { return n.ID == id })
}

// AddCoordinator makes a group that its members start by themselves.
func (t *Topology) AddCoordinator(on []txn.NodeID) {
	t.Coordinators = append(t.Coordinators, t.newGroup(coordinatorName(len(t.Coordinators)), on))
}

// Place starts moving a group to the nodes, in place of any move under way.
func (t *Topology) Place(g *Group, on []txn.NodeID) {
	hosts := g.Hosts()
	g.Placed = t.Version
	g.Strays = hosts[len(g.Members):]
	g.Target = nil
	for _, node := range on {
		m, hosted := txn.MemberOn(hosts, node)
		if !hosted {
			m = txn.Member{Node: node, Since: t.Version}
		}
		g.Target = append(g.Target, m)
	}
	if !slices.Contains(on, g.Preferred) {
		g.Preferred = on[len(on)-1]
	}
}

// EndMove records that the group's voters are its Target.
func (g *Group) EndMove() {
	g.Members = g.Target
	g.Target = nil
	g.Strays = nil
}

// Busy reports whether shard i is moving, splitting or merging.
func (t *Topology) Busy(i int) bool { return t.Shards[i].Moving() || t.ChangeOf(i) != nil }

// BeginSplit starts to split shard i, which must not be busy.
func (t *Topology) BeginSplit(i int, key []byte, pin bool) error {
	s := &t.Shards[i]
	if !s.Keys.Contains(key) || bytes.Equal(key, s.Keys.Start) {
		return txn.Invalid.Errorf("the key is not inside %s", s.Name)
	}
	if err := t.checkSize(key); err != nil {
		return err
	}
	t.LastGroup++
	s.Change = &Change{Phase: Splitting, Version: t.Version, Key: key, Child: t.LastGroup, Pin: pin}
	return nil
}

// EndSplit records that shard i has carried out its split, or has refused to.
func (t *Topology) EndSplit(i int, made bool) {
	s := &t.Shards[i]
	child := s.child()
	s.Change = nil
	s.Generation = child.Generation
	if made {
		s.Keys.End = child.Keys.Start
		t.Shards = slices.Insert(t.Shards, i+1, child)
	}
}

// child returns the shard that the split under way is to make.
func (s *Shard) child() Shard {
	c := s.Change
	child := Shard{Group: s.Group, Keys: txn.Range{Start: c.Key, End: s.Keys.End}, Generation: c.Version, Pinned: c.Pin}
	child.ID = c.Child
	child.Name = ShardName(c.Child)
	child.Born = c.Version
	return child
}

// Unborn returns the shards that the splits under way are to make.
func (t *Topology) Unborn() (children []Shard) {
	for i := range t.Shards {
		if s := &t.Shards[i]; s.Change != nil && s.Change.Phase == Splitting {
			children = append(children, s.child())
		}
	}
	return children
}

// BeginMerge starts to merge shard i with the shard to its right. Neither may be
// busy. The right shard first moves to the nodes of the left.
func (t *Topology) BeginMerge(i int) {
	t.SetPhase(i, Gathering)
	if left, right := &t.Shards[i], &t.Shards[i+1]; !SameNodes(left.Members, right.Members) {
		t.Place(&right.Group, txn.NodesOf(left.Members))
	}
}

// SameNodes reports whether two lists of members are on the same nodes.
func SameNodes(a, b []txn.Member) bool {
	return slices.Equal(txn.SortedNodesOf(a), txn.SortedNodesOf(b))
}

// SetPhase records the next phase of the merge of shard i.
func (t *Topology) SetPhase(i int, phase Phase) {
	t.Shards[i].Change = &Change{Phase: phase, Version: t.Version}
}

// EndMerge records that the merge of shard i is over. It has made one shard if its phase
// is Absorbing, and has been given up in any other phase.
func (t *Topology) EndMerge(i int) {
	left, right := &t.Shards[i], &t.Shards[i+1]
	change := left.Change
	left.Change = nil
	if change.Phase != Gathering {
		left.Generation, right.Generation = change.Version, change.Version
	}
	if change.Phase == Absorbing {
		left.Keys.End = right.Keys.End
		t.Retired = append(t.Retired, *right)
		t.Shards = slices.Delete(t.Shards, i+1, i+2)
	}
}

// DropRetired forgets a retired shard, whose transactions were all born by latest.
func (t *Topology) DropRetired(id txn.GroupID, latest txn.Timestamp) {
	t.Retired = slices.DeleteFunc(t.Retired, func(s Shard) bool { return s.ID == id })
	t.Forgotten = max(t.Forgotten, latest)
}
