package rpc

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/txn"
)

// mesh is three nodes that call each other directly. Each answers Probe with
// its entry in answers.
type mesh struct {
	nodes   map[string]*Peers
	answers map[txn.NodeID]error
	hops    []string // the addresses called
	served  []Header
}

func newMesh(answers map[txn.NodeID]error) *mesh {
	m := &mesh{nodes: make(map[string]*Peers), answers: answers}
	addresses := map[txn.NodeID]string{1: "a", 2: "b", 3: "c"}
	for id, address := range addresses {
		m.nodes[address] = NewPeers(7, id, addresses, m)
		Probe.Handle(&m.nodes[address].Mux, func(_ context.Context, h Header, _ *Empty) (*Empty, error) {
			m.served = append(m.served, h)
			return nil, m.answers[id]
		})
	}
	return m
}

func (m *mesh) Call(ctx context.Context, address string, req Request) ([]byte, error) {
	m.hops = append(m.hops, address)
	return m.nodes[address].Call(ctx, req)
}

func (m *mesh) group() *Group {
	r := NewRouter(m.nodes["a"])
	r.List(map[txn.GroupID]Route{5: {"shard 5", []txn.NodeID{1, 2, 3}}})
	return r.To(5)
}

func probe(ctx context.Context, c Caller) error {
	_, err := Probe.Call(ctx, c, &Empty{})
	return err
}

func hint(leader txn.NodeID) error { return &txn.Error{Code: txn.NotLeader, Leader: leader} }

func TestARelayPassesARequestOnOnce(t *testing.T) {
	m := newMesh(nil)
	a := m.nodes["a"]
	a.SetRelay(3, 2)
	m.nodes["b"].SetRelay(3, 1)
	want := Header{Method: Probe.ID, Cluster: 7, From: 1, To: 3, Group: 5}
	if err := probe(t.Context(), a.To(3, 5)); err != nil || !slices.Equal(m.hops, []string{"b", "c"}) || m.served[0] != want {
		t.Fatalf("%v by way of %v, served as %+v", err, m.hops, m.served)
	}
	m.hops = nil
	if probe(t.Context(), a.Direct(3)) != nil || !slices.Equal(m.hops, []string{"c"}) {
		t.Fatalf("a direct call went by way of %v", m.hops)
	}
	m.nodes["c"] = m.nodes["b"] // another node has taken the address
	expectCode(t, probe(t.Context(), a.To(3, 5)), txn.NotSent)
}

func TestMisdirectedRequestsReachNoHandler(t *testing.T) {
	m := newMesh(nil)
	a := m.nodes["a"]
	call := func(h Header, body ...byte) error {
		_, err := a.Call(t.Context(), Request{Header: h, Body: body})
		return err
	}
	expectCode(t, call(Header{Method: Probe.ID, Cluster: 8, To: 1}, 0x80), txn.NotSent)
	expectCode(t, call(Header{Method: Probe.ID, Cluster: 7, To: 2}, 0x80), txn.NotSent)
	expectCode(t, call(Header{Method: Probe.ID, Cluster: 7, To: 9, Relay: true}, 0x80), txn.NotSent)
	expectCode(t, call(Header{Method: 255, Cluster: 7, To: 1}, 0x80), txn.Invalid)
	expectCode(t, call(Header{Method: Probe.ID, Cluster: 7, To: 1}, 0xc1), txn.Invalid)
	expectCode(t, probe(t.Context(), a.To(9, 5)), txn.NotSent)
	expectCode(t, probe(t.Context(), NewRouter(nil).To(5)), txn.Moved)
	a.Close()
	expectCode(t, probe(t.Context(), a.To(1, 5)), txn.NotSent)
	if len(m.served) > 0 {
		t.Fatalf("served %+v", m.served)
	}
}

func TestTheRouterFindsAndRemembersTheLeader(t *testing.T) {
	for name, c := range map[string]struct {
		answers map[txn.NodeID]error
		calls   int
	}{
		"by a hint":                  {map[txn.NodeID]error{1: hint(3), 2: hint(3)}, 2},
		"past unreachable nodes":     {map[txn.NodeID]error{1: txn.NoReply, 2: txn.NotSent}, 3},
		"past hints that go nowhere": {map[txn.NodeID]error{1: hint(9), 2: hint(0)}, 3},
		"past hints in a circle":     {map[txn.NodeID]error{1: hint(2), 2: hint(1)}, 9},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m := newMesh(c.answers)
				g := m.group()
				for _, want := range []int{c.calls, c.calls + 1} {
					if err := probe(t.Context(), g); err != nil || len(m.served) != want || !g.Answering() {
						t.Fatalf("%v after %d calls, want success after %d", err, len(m.served), want)
					}
				}
			})
		})
	}
}

func TestTheRouterDoesNotRepeatAnAnswer(t *testing.T) {
	m := newMesh(map[txn.NodeID]error{1: txn.Aborted})
	expectCode(t, probe(t.Context(), m.group()), txn.Aborted)
	if len(m.served) != 1 {
		t.Fatalf("%d calls", len(m.served))
	}
}

func TestTheRouterGivesUpWithoutPromisingThatNothingHappened(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(map[txn.NodeID]error{1: txn.NoReply, 2: hint(1), 3: hint(1)})
		g, start := m.group(), time.Now()
		expectCode(t, probe(t.Context(), g), txn.NoReply)
		if took := time.Since(start); took < leaderTimeout || took > leaderTimeout+time.Second || g.Answering() {
			t.Fatalf("gave up after %v", took)
		}
		m.nodes["a"].Close()
		start = time.Now()
		expectCode(t, probe(t.Context(), g), txn.NoReply)
		if time.Since(start) != 0 {
			t.Fatal("a stopping node kept looking")
		}
	})
}

func TestALongWaitAtALeaderDoesNotUseUpTheRoutersPatience(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		attempts := 0
		peers := NewPeers(1, 1, nil, nil)
		Probe.Handle(&peers.Mux, func(context.Context, Header, *Empty) (*Empty, error) {
			attempts++
			switch attempts {
			case 2:
				time.Sleep(2 * leaderTimeout)
			case 3:
				return nil, nil
			}
			return nil, hint(1)
		})
		router := NewRouter(peers)
		router.List(map[txn.GroupID]Route{1: {"shard", []txn.NodeID{1}}})
		if err := probe(t.Context(), router.To(1)); err != nil {
			t.Fatal(err)
		}
	})
}
