package replica

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func (c *cluster) expectUnconfirmed(l *Lead) {
	c.Helper()
	ctx, cancel := context.WithTimeout(c.Context(), 2*time.Second)
	defer cancel()
	if err := l.Confirm(ctx); !errors.Is(err, txn.NoReply) {
		c.Fatalf("Confirm returned %v, want it to wait until cancelled", err)
	}
}

func TestConfirmIgnoresLearners(t *testing.T) {
	run(t, layout{voters: 3, learners: 2}, func(c *cluster) {
		l := c.lead()
		c.write(l, 1, 0)
		c.converge()
		c.network.drop(func(req rpc.Request) bool { return req.Method == termsMethod.ID && req.To <= 3 })
		c.expectUnconfirmed(l)
	})
}

func TestConfirmNeedsAMajorityAndNoMore(t *testing.T) {
	run(t, layout{voters: 5}, func(c *cluster) {
		l := c.lead()
		c.network.drop(func(req rpc.Request) bool { return req.Method == termsMethod.ID && req.To > 3 })
		c.must(l.Confirm(c.Context()))
		c.network.drop(func(req rpc.Request) bool { return req.Method == termsMethod.ID && req.To > 2 })
		c.expectUnconfirmed(l)
	})
}

func TestConfirmIgnoresRepliesToEarlierQuestions(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		l := c.lead()
		var asked atomic.Int64
		c.network.setInterceptor(func(ctx context.Context, req rpc.Request, next rpc.Caller) ([]byte, error) {
			if req.Method != termsMethod.ID {
				return next.Call(ctx, req)
			}
			if asked.Add(1) > 2 {
				return nil, txn.NotSent.Errorf("dropped")
			}
			defer time.Sleep(time.Second)
			return next.Call(ctx, req)
		})
		early := spawn(func() error { return l.Confirm(c.Context()) })
		c.await("both questions", func() bool { return asked.Load() == 2 })
		c.expectUnconfirmed(l)
		c.must(<-early)
	})
}

func TestConfirmFailsAtADeposedLeader(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		old := c.lead()
		// Forged replies keep raft believing that it leads, as a pause would.
		forged, _ := (&appendReply{Term: old.term, Success: true}).MarshalMsg(nil)
		c.network.setInterceptor(func(ctx context.Context, req rpc.Request, next rpc.Caller) ([]byte, error) {
			switch {
			case req.From == 1 && req.Method == appendMethod.ID:
				return forged, nil
			case req.To == 1:
				return nil, txn.NotSent.Errorf("dropped")
			}
			return next.Call(ctx, req)
		})
		successor := c.lead(2, 3)
		c.must(successor.Confirm(c.Context()))
		c.must(old.Err())
		c.expectUnconfirmed(old)
		c.network.setInterceptor(nil)
		if err := old.Confirm(c.Context()); !errors.Is(err, txn.NotLeader) {
			c.Fatalf("Confirm returned %v, want NotLeader", err)
		}
	})
}

func TestWaitingReadsShareARound(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		l := c.lead()
		var asked atomic.Int64
		c.network.drop(func(req rpc.Request) bool {
			if req.Method == termsMethod.ID {
				asked.Add(1)
			}
			return false
		})
		var reads []<-chan error
		for range 100 {
			reads = append(reads, spawn(func() error { return l.Confirm(c.Context()) }))
		}
		for _, read := range reads {
			c.must(<-read)
		}
		if n := asked.Load(); n > 4 {
			c.Fatalf("100 reads took %d questions, want at most two to each voter", n)
		}
	})
}

func TestAWitnessCountsOnlyIfItCompletesAMajorityInTheLeadsTerm(t *testing.T) {
	for name, example := range map[string]struct {
		layout layout
		sender txn.NodeID
		later  Term
		counts bool
	}{
		"a voter of three":  {layout{voters: 3}, 2, 0, true},
		"the leader itself": {layout{voters: 3}, 1, 0, false},
		"a learner":         {layout{voters: 3, learners: 1}, 4, 0, false},
		"a later term":      {layout{voters: 3}, 2, 1, false},
		"a voter of five":   {layout{voters: 5}, 2, 0, false},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, example.layout, func(c *cluster) {
				l := c.lead()
				c.network.drop(func(req rpc.Request) bool { return req.Method == termsMethod.ID })
				ctx, cancel := context.WithTimeout(c.Context(), time.Second)
				defer cancel()
				if err := l.ConfirmWith(ctx, txn.TermAck{Node: example.sender, Term: l.term + example.later}); (err == nil) != example.counts {
					c.Fatalf("got %v; want confirmed = %v", err, example.counts)
				}
			})
		})
	}
}
