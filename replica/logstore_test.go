package replica

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/kvd-db/kvd/txn"
)

func TestALeaderReplicatesDuringItsOwnSyncAndCommitsAfterIt(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		l, leader := c.lead(), c.nodes[1]
		c.converge()
		c.network.isolate(3, true)
		before := leader.lastIndex()
		leader.syncing.shut()
		p := l.Propose([]byte("slow"), Prompt, nil)
		ctx, cancel := context.WithTimeout(c.Context(), 300*time.Millisecond)
		defer cancel()
		_, early := p.Wait(ctx)
		sent := c.nodes[2].lastIndex() > before
		leader.syncing.open()
		if !errors.Is(early, txn.NoReply) || !sent {
			c.Fatalf("with the entry on one disk of three: %v; the follower has it: %v", early, sent)
		}
		_, err := p.Wait(c.Context())
		c.must(err)
	})
}

func TestADeposedLeaderDoesNotVouchForEntriesThatItHasNotSynced(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		l, n := c.lead(), c.nodes[1]
		c.converge()
		c.network.isolate(1, true)
		n.syncing.shut()
		defer n.syncing.open()
		l.Propose([]byte("unsynced"), Prompt, nil)
		c.await("the step-down", func() bool { return !n.instance.Load().leads() })
		// In its own term, so that no write of a new term syncs the entry.
		answered := spawn(func() error {
			_, err := n.serveAppend(c.Context(), 2, &appendRequest{Term: l.term, PrevIndex: n.lastIndex(), PrevTerm: l.term})
			return err
		})
		select {
		case err := <-answered:
			c.Fatalf("it answered (%v) before its sync", err)
		case <-time.After(100 * time.Millisecond):
		}
	})
}
