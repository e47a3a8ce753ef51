package controller

import (
	"bytes"
	"context"
	"errors"
	"net"
	"slices"

	"github.com/kvd-db/kvd/internal/cluster/balancer"
	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// maxNodes bounds the nodes of a cluster, each of which pings all the others.
const maxNodes = 1024

func refuse(format string, args ...any) error { return txn.Refused.Errorf(format, args...) }

func (s *steward) refusal(of txn.GroupID) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.refusals[of]; err != nil {
		return refuse("%s", txn.Detail(err))
	}
	return nil
}

// join admits a node. One that has another's address is that one wiped, whose
// replicas are then replaced without waiting.
func (s *steward) join(ctx context.Context, req *JoinRequest) (*Outcome, error) {
	defer s.hit(failpoint.ControllerAfterJoin, s.editor.Lead.Group())
	look := func(next *catalog.Topology) error {
		if next.Find(catalog.Incarnation(req.Incarnation)) != nil {
			return catalog.ErrUnchanged
		}
		if len(next.Nodes) >= maxNodes {
			return refuse("the cluster has %d nodes, which is the limit", maxNodes)
		}
		for i := range next.Nodes {
			switch n := &next.Nodes[i]; {
			case Unreachable(n.Address):
				return refuse("node %d listens on %q, which other nodes cannot reach; restart it with --advertise", n.ID, n.Address)
			case n.Address != req.Address:
			case s.Monitor.Silence(n.ID) == 0:
				return txn.Unavailable.Errorf("node %d still answers at %s", n.ID, n.Address)
			default:
				n.State = catalog.Removing
				next.Decide(catalog.NodeSubject(n.ID))
			}
		}
		next.AddNode(catalog.Node{Incarnation: catalog.Incarnation(req.Incarnation), Address: req.Address, Zone: req.Zone, Joining: true})
		return nil
	}
	outcome, err := s.pursue(ctx, request{req.Seen, []catalog.Subject{catalog.AddressSubject(req.Address)}, look})
	if errors.Is(err, errOutdated) {
		// A node that still wants to join asks again, with what it sees then.
		return nil, txn.Unavailable.Errorf("the layout has changed since the node asked to join")
	}
	return outcome, err
}

// Unreachable reports whether an address names no host that another node could dial.
func Unreachable(address string) bool {
	host, _, err := net.SplitHostPort(address)
	return address == "" || err == nil && (host == "" || net.ParseIP(host).IsUnspecified())
}

// majority refuses to change a group of which too few members are up.
func (s *steward) majority(name string, nodes []txn.NodeID) error {
	up := slices.DeleteFunc(slices.Clone(nodes), func(n txn.NodeID) bool { return s.Monitor.Silence(n) > 0 })
	if 2*len(up) <= len(nodes) {
		return refuse("%s would have no majority: %d of the nodes %v are up", name, len(up), nodes)
	}
	return nil
}

func (s *steward) serveSplit(ctx context.Context, req *wire.Boundary) (*Outcome, error) {
	if err := txn.CheckKey(req.Key); err != nil {
		return nil, err
	}
	var asked txn.GroupID
	look := func(next *catalog.Topology) error {
		shard := next.ShardOf(req.Key)
		switch i := next.ShardIndex(shard.ID); {
		case bytes.Equal(shard.Keys.Start, req.Key) && !next.Shards[i-1].Merging():
			if shard.Pinned {
				return catalog.ErrUnchanged
			}
			shard.Pinned = true
			return nil
		case next.Busy(i):
			return errBusy
		case asked == shard.ID && s.refusal(asked) != nil:
			return s.refusal(asked)
		default:
			if err := s.majority(shard.Name, txn.NodesOf(shard.Members)); err != nil {
				return err
			}
			asked = shard.ID
			return next.BeginSplit(i, req.Key, true)
		}
	}
	return s.pursue(ctx, request{req.Seen, []catalog.Subject{catalog.BoundarySubject(req.Key)}, look})
}

func (s *steward) serveMerge(ctx context.Context, req *wire.Boundary) (*Outcome, error) {
	if err := txn.CheckKey(req.Key); err != nil {
		return nil, err
	}
	var asked txn.GroupID
	look := func(next *catalog.Topology) error {
		right := next.ShardOf(req.Key)
		if !bytes.Equal(right.Keys.Start, req.Key) {
			return catalog.ErrUnchanged
		}
		i := next.ShardIndex(right.ID) - 1
		left := &next.Shards[i]
		switch {
		case next.Busy(i) || next.Busy(i+1):
			return errBusy
		case asked == left.ID && s.refusal(asked) != nil:
			return s.refusal(asked)
		}
		if err := s.absent(left.Members); err != nil {
			return refuse("%s", txn.Detail(err))
		}
		if err := s.majority(right.Name, txn.NodesOf(right.Members)); err != nil {
			return err
		}
		asked = left.ID
		next.BeginMerge(i)
		return nil
	}
	return s.pursue(ctx, request{req.Seen, []catalog.Subject{catalog.BoundarySubject(req.Key)}, look})
}

func (s *steward) serveMove(ctx context.Context, req *wire.MoveRequest) (*Outcome, error) {
	var placed txn.Version
	look := func(next *catalog.Topology) error {
		g, to, i := next.Group(req.Group), next.Node(req.To), next.ShardIndex(req.Group)
		switch {
		case g == nil:
			return txn.Invalid.Errorf("there is no shard %d", req.Group)
		case to == nil:
			return txn.Invalid.Errorf("there is no node %d", req.To)
		case placed != 0 && g.Placed == placed && g.Moving():
			return errUnderWay
		}
		nodes := txn.NodesOf(g.Members)
		switch has, had := slices.Contains(nodes, req.To), slices.Contains(nodes, req.From); {
		case has && !had:
			return catalog.ErrUnchanged
		case placed != 0:
			return refuse("the move of %s was given up, or overtaken by another; see the status", g.Name)
		case g.Moving() || i >= 0 && next.Busy(i):
			return errBusy
		case has:
			return refuse("node %d has a replica of %s already", req.To, g.Name)
		case !had:
			return refuse("node %d has no replica of %s; it is on the nodes %v", req.From, g.Name, nodes)
		case to.State != catalog.Active:
			return refuse("node %d is %s, and takes no replicas", to.ID, to.State)
		case s.Monitor.Silence(to.ID) > 0 && to.Joining:
			return refuse("node %d has not finished joining", to.ID)
		case s.Monitor.Silence(to.ID) > 0:
			return refuse("node %d is down", to.ID)
		}
		target := append(slices.DeleteFunc(slices.Clone(nodes), func(n txn.NodeID) bool { return n == req.From }), req.To)
		if err := errors.Join(s.majority(g.Name, nodes), s.majority(g.Name, target)); err != nil {
			return err
		}
		next.Place(g, target)
		placed = next.Version
		return nil
	}
	replicas := []catalog.Subject{catalog.ReplicaSubject(req.Group, req.From), catalog.ReplicaSubject(req.Group, req.To)}
	return s.pursue(ctx, request{req.Seen, replicas, look})
}

func (s *steward) serveDrain(ctx context.Context, req *wire.DrainRequest) (*Outcome, error) {
	wanted := catalog.Draining
	if req.Remove {
		wanted = catalog.Removing
	} else if req.Cancel {
		wanted = catalog.Active
	}
	look := func(next *catalog.Topology) error {
		n := next.Node(req.Node)
		switch {
		case req.Node == 0 || req.Node > next.LastNode:
			return txn.Invalid.Errorf("there is no node %d", req.Node)
		case n == nil && req.Cancel:
			return refuse("node %d has been removed", req.Node)
		case n == nil, req.Cancel && n.State == catalog.Active:
			return catalog.ErrUnchanged
		case !req.Cancel && (n.State == wanted || n.State == catalog.Removing):
			if req.Remove || next.Hosted(n.ID) > 0 {
				return errUnderWay
			}
			return catalog.ErrUnchanged
		}
		n.State = wanted
		if !req.Cancel {
			if g := balancer.Strands(s.view(next), n.ID); g != nil {
				return refuse("without node %d, %s would have no majority among the nodes that are up; bring a node back, add one, or first remove one that is dead", n.ID, g.Name)
			}
		}
		return nil
	}
	return s.pursue(ctx, request{req.Seen, []catalog.Subject{catalog.NodeSubject(req.Node)}, look})
}
