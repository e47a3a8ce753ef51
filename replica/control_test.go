package replica

import (
	"context"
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
		if err := old.instance.TimeoutNow("3.0", "3.0", nil, nil); err == nil {
			c.Fatal("a follower told another to take over")
		}
		time.Sleep(time.Second)
		c.write(l, 1, 0)
	})
}

func TestARaftThatRefusesEntriesIsRestarted(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		l := c.lead()
		c.converge()
		// Raft refuses entries until its transfer returns, and this one does not.
		stuck := make(chan struct{})
		defer close(stuck)
		c.network.setInterceptor(func(ctx context.Context, req rpc.Request, next rpc.Caller) ([]byte, error) {
			if req.Method == timeoutNowMethod.ID {
				<-stuck
			}
			return next.Call(ctx, req)
		})
		l.replica.handOver(2)
		c.await("a restart", func() bool { return l.replica.instance.Load() != l.instance })
		c.write(c.lead(), 1, 0)
		c.converge()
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
