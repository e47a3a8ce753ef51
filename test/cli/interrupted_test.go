package cli_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/localcluster"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

var (
	seed   = flag.Uint64("seed", 1, "fixes the choices of TestInterruptedChangesLoseNothing; 0 draws a seed")
	rounds = flag.Int("rounds", 3, "how many changes of layout TestInterruptedChangesLoseNothing cuts short")
)

// Each round begins a split, a merge or a move, often right after another, and
// kills nodes while it is under way. The nodes have their default settings, and
// the cluster is quiet, so that little is flushed and a crash takes much back.
func TestInterruptedChangesLoseNothing(t *testing.T) {
	t.Parallel()
	seed := *seed
	if seed == 0 {
		seed = rand.Uint64N(1_000_000) + 1
	}
	t.Logf("seed %d", seed)
	s := newInterrupter(t, seed)

	// A kill that comes too late is checked like any other, but is not a round.
	maxKills := 10 + 2*(*rounds)
	cutShort := make(map[changeKind]int)
	done, kills := 0, 0
	for ; done < *rounds; kills++ {
		if kills == maxKills {
			t.Fatalf("only %d of %d kills came while a change was under way", done, kills)
		}
		if kind, underWay := s.play(); underWay {
			cutShort[kind]++
			done++
		}
	}
	t.Logf("%d of %d kills cut a change short (%v), and all %d acknowledged keys are there", done, kills, cutShort, len(s.journal.acknowledged))
	for _, kind := range changeKinds {
		if cutShort[kind] < *rounds/20 {
			t.Errorf("only %d of the %d changes that were cut short were a %s", cutShort[kind], done, kind)
		}
	}
}

// interrupter changes the layout of a cluster, and kills its nodes meanwhile.
type interrupter struct {
	t       *testing.T
	random  *rand.Rand
	cluster *localcluster.Cluster
	user    user
	journal *journal
	// observer asks for the status much faster than kvctl could.
	observer *client.Client
	// maxDelay bounds the time from the start of a change to the kill. It follows
	// how long each kind takes on this machine, so that kills land in every phase.
	maxDelay map[changeKind]time.Duration
}

func newInterrupter(t *testing.T, seed uint64) *interrupter {
	s := &interrupter{
		t: t, random: rand.New(rand.NewPCG(seed, 0)),
		maxDelay: map[changeKind]time.Duration{split: 20 * time.Millisecond, merge: 200 * time.Millisecond, move: 300 * time.Millisecond},
	}
	s.cluster, s.user = newCluster(t, 4)
	s.journal = newJournal(s.user, rand.New(rand.NewPCG(seed, 1)))
	s.startNodes()
	s.user.kvctl("init", "--split-at", "g,n,t").ok()
	s.journal.load()
	var err error
	s.observer, err = client.Open(bounded(t), s.cluster.Endpoints(), client.Settings{ConnectFor: waitTimeout})
	check(t, err)
	t.Cleanup(func() { _ = s.observer.Close() })
	return s
}

// play kills nodes during one change, and reports whether the change was still under way.
func (s *interrupter) play() (kind changeKind, underWay bool) {
	layout := s.status()
	next := drawChange(s.random, layout, anyShard(s.random, layout))
	story := ""
	if s.random.IntN(3) > 0 {
		first := next
		if r := s.user.kvctl(first.args...); r.code != 0 && !r.wasOvertaken() {
			s.t.Fatal(r)
		}
		story = fmt.Sprint(first.args, ", then ")
		layout = s.status()
		next = drawChange(s.random, layout, shardIndex(layout, first.key))
	}
	s.journal.commitOne()
	victims := s.drawVictims(s.status(), next)

	// One more transaction runs into the kill, and may end in any way.
	racing := s.journal.begin()
	underWay = s.interrupt(next, victims, racing.start)
	s.t.Logf("%s%v: killed %v, under way: %t", story, next.args, victims, underWay)
	s.startNodes()
	racing.awaitOutcome()

	s.awaitRest()
	s.compareReplicas()
	s.journal.verify()
	return next.kind, underWay
}

// drawVictims picks all the nodes, one whose leadership the change needs, or any two.
func (s *interrupter) drawVictims(layout *wire.StatusReply, c change) []txn.NodeID {
	var all []txn.NodeID
	for _, node := range layout.Nodes {
		all = append(all, node.ID)
	}
	var leader txn.NodeID
	switch s.random.IntN(8) {
	case 0, 1:
		leader = layout.Shards[shardIndex(layout, c.key)].Leader
	case 2:
		leader = layout.Catalog.Leader
	case 3:
		s.random.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
		return all[:2]
	}
	if leader == 0 {
		return all
	}
	return []txn.NodeID{leader}
}

// interrupt begins a change, calls meanwhile, and kills the victims. The change counts
// as under way if the status just before the kill shows it, and kvctl is still waiting
// for it once the victims are dead.
func (s *interrupter) interrupt(c change, victims []txn.NodeID, meanwhile func()) (underWay bool) {
	command := s.user.command("kvctl", c.args...)
	check(s.t, command.Start())
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		_ = command.Wait() // any result is right for a command whose cluster is killed
	}()
	waiting := func() bool {
		select {
		case <-exited:
			return false
		default:
			return true
		}
	}
	meanwhile()

	const pollPeriod = 2 * time.Millisecond
	for waiting() && !c.showsIn(s.status()) {
		time.Sleep(pollPeriod)
	}
	select {
	case <-exited:
	case <-time.After(time.Duration(s.random.Float64() * float64(s.maxDelay[c.kind]))):
	}
	shown := c.showsIn(s.status())
	s.kill(victims)
	underWay = shown && waiting()
	_ = command.Process.Kill() // fails only if it has exited
	<-exited

	if underWay {
		s.maxDelay[c.kind] = min(s.maxDelay[c.kind]*9/8, 2*time.Second)
	} else {
		s.maxDelay[c.kind] = max(s.maxDelay[c.kind]/2, time.Millisecond)
	}
	return underWay
}

// kill sends SIGKILL to every victim before it waits for any.
func (s *interrupter) kill(victims []txn.NodeID) {
	s.requireAllRunning()
	var dying localcluster.Cluster
	for _, id := range victims {
		dying.Nodes = append(dying.Nodes, s.cluster.Nodes[id-1])
	}
	dying.Kill()
}

func (s *interrupter) requireAllRunning() {
	for i, node := range s.cluster.Nodes {
		if !node.Running() {
			s.t.Fatalf("node %d has exited by itself", i+1)
		}
	}
}

// startNodes starts the nodes that are down. Half the time they copy slowly, so that
// a move of a small shard lasts as long as a move of a large shard would.
func (s *interrupter) startNodes() {
	var args []string
	if s.random.IntN(2) == 0 {
		args = []string{"--copy-rate", "64KiB"}
	}
	for _, node := range s.cluster.Nodes {
		node.Args = args
	}
	check(s.t, s.cluster.Start(bounded(s.t)))
}

// status returns the cluster's status. It fails the test if a node has quarantined a
// replica, because the refill would hide the fault.
func (s *interrupter) status() (layout *wire.StatusReply) {
	eventually(s.t, "a node gives the status", func() bool {
		s.requireAllRunning()
		var err error
		layout, err = s.observer.Status(s.t.Context())
		return err == nil
	})
	for _, node := range layout.Nodes {
		if node.Counters.Quarantines > 0 {
			s.t.Fatalf("node %d has quarantined a replica", node.ID)
		}
	}
	return layout
}

// awaitRest returns once the cluster has finished the change by itself, or has given it up.
func (s *interrupter) awaitRest() {
	eventually(s.t, "the cluster is healthy and no shard is changing", func() bool {
		layout := s.status()
		changing := func(shard wire.GroupStatus) bool { return shard.Phase != "" || len(shard.Target) > 0 }
		return health.Of(layout).State() == health.Healthy && !slices.ContainsFunc(layout.Shards, changing)
	})
}

func (s *interrupter) compareReplicas() {
	eventually(s.t, "every replica gives its hash", func() bool {
		r := s.user.kvctl("check")
		if r.code != 0 && r.code != exitUnavailable {
			s.t.Fatal(r)
		}
		return r.code == 0
	})
}
