package replica

import (
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func TestTheOnlyVoterLeadsWithoutATimeout(t *testing.T) {
	run(t, layout{voters: 1}, func(c *cluster) {
		c.crash(1)
		n := c.start(1)
		c.within(electionTimeout/4, "the lead", func() bool { return len(n.host.Leading()) == 1 })
	})
}

func TestAStalledDiskLosesTheLead(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		old, n := c.lead(), c.nodes[1]
		n.syncing.shut()
		if _, err := old.Propose([]byte("stuck"), Prompt, nil).Wait(c.Context()); !errors.Is(err, txn.NotLeader) {
			c.Fatalf("the stuck proposal ended with %v", err)
		}
		c.acked = append(c.acked, "stuck") // both followers have it, so the next leader commits it
		c.write(c.lead(2, 3), 1, 0)
		if n.host.Fit() {
			c.Fatal("the stalled node calls itself fit")
		}
		n.syncing.open()
		c.await("the node to be fit", n.host.Fit)
		c.converge()
	})
}

func TestPreVoteKeepsAReturningNodeFromDeposing(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		l := c.lead()
		c.converge()
		c.network.isolate(3, true)
		time.Sleep(10 * time.Second)
		c.network.isolate(3, false)
		time.Sleep(2 * time.Second)
		if term := c.nodes[3].store.currentTerm(); term != l.term {
			c.Fatalf("the term went from %d to %d", l.term, term)
		}
		c.write(l, 1, 0)
		c.converge()
	})
}

func TestALateRequestToTakeOverIsRefused(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		old := c.lead()
		old.replica.handOver(2)
		l := c.lead(2)
		c.converge()
		if _, err := timeoutNowMethod.Call(c.Context(), old.instance.peer(3), &timeoutNowRequest{Term: old.term}); err == nil {
			c.Fatal("a request from an earlier term was accepted")
		}
		time.Sleep(time.Second)
		c.write(l, 1, 0)
	})
}

// Raft's own transfer would hang at the second attempt, refuse entries from then on,
// and leave its goroutines behind.
func TestHandOversToASilentFollowerLeaveTheLeaderServing(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		first := c.lead()
		c.network.isolate(3, true)
		for range 3 {
			l := c.lead(1)
			c.write(l, 1, 0)
			l.replica.handOver(3)
		}
		last := c.lead(1)
		c.write(last, 1, 0)
		if last.instance != first.instance || last.term != first.term {
			c.Error("raft was restarted, or held an election")
		}
	})
}

func TestAHandOverOutlastsALostRequest(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		old := c.lead()
		var lost atomic.Bool
		c.network.drop(func(req rpc.Request) bool { return req.Method == timeoutNowMethod.ID && !lost.Swap(true) })
		old.replica.handOver(2)
		c.write(c.lead(2), 1, 0)
	})
}

func TestAHandOverWaitsForItsSuccessorToCatchUp(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		old := c.lead()
		c.converge()
		c.nodes[2].syncing.shut()
		old.Propose([]byte("last"), Prompt, nil)
		synctest.Wait()
		old.replica.handOver(2)
		time.AfterFunc(electionTimeout/4, c.nodes[2].syncing.open)
		if l := c.lead(2); l.term != old.term+1 {
			c.Errorf("the handover took the term from %d to %d", old.term, l.term)
		}
	})
}

func TestLeadershipReturnsToThePreferredNode(t *testing.T) {
	run(t, layout{voters: 3, preferred: true}, func(c *cluster) {
		c.write(c.lead(), 1, 0)
		c.crash(1)
		interim := c.lead()
		c.write(interim, 3, 0)
		var busy atomic.Bool
		busy.Store(true)
		interim.SetBusy(busy.Load)
		c.start(1)
		time.Sleep(busyTime / 2)
		c.must(interim.Err())
		busy.Store(false)
		c.write(c.lead(1), 1, 0)
		c.converge()
	})
}

func TestDrainHandsOverWithoutATimeout(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		c.write(c.lead(), 1, 0)
		c.converge()
		start := time.Now()
		c.nodes[1].host.Drain(c.Context())
		synctest.Wait()
		c.write(c.lead(2, 3), 1, 0)
		if took := time.Since(start); took >= electionTimeout {
			c.Fatalf("the handover took %v", took)
		}
	})
}
