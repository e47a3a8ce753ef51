package replica

import (
	"errors"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func TestCommandsApplyInOrderAndShareEntries(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		l := c.lead()
		var proposals []*Proposal
		var called []string
		for i, pace := range []Pace{Lazy, Lazy, Prompt, OwnEntry, Prompt, Lazy} {
			command := strconv.Itoa(i)
			proposals = append(proposals, l.Propose([]byte(command), pace, func() { called = append(called, command) }))
			c.acked = append(c.acked, command)
		}
		var entries []Index
		for i, p := range proposals {
			outcome, err := p.Wait(c.Context())
			c.must(err)
			if outcome.Timestamp != txn.Timestamp(i+1) {
				c.Fatalf("command %d got the outcome %v", i, outcome)
			}
			entries = append(entries, p.index-l.First())
		}
		if want := []Index{1, 1, 1, 2, 3, 3}; !slices.Equal(entries, want) || !slices.Equal(called, c.acked) {
			c.Fatalf("entries %v, want %v; callbacks %v", entries, want, called)
		}
		_, err := l.Propose([]byte("lazy"), Lazy, nil).Wait(c.Context())
		c.must(err)
		c.acked = append(c.acked, "lazy")
		c.converge()
	})
}

func TestNothingIsServedBeforeTheFirstEntryIsApplied(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		c.nodes[2].toy.applying.shut()
		c.nodes[3].toy.applying.shut()
		c.write(c.lead(), 3, 0)
		c.crash(1)
		c.await("an election", func() bool { return c.nodes[2].instance.Load().leads() || c.nodes[3].instance.Load().leads() })
		time.Sleep(3 * time.Second)
		for id, n := range c.nodes {
			_, err := rpc.Probe.Call(c.Context(), n.peers.To(id, testGroup), &rpc.Empty{})
			if !errors.Is(err, txn.NotLeader) || len(n.host.Leading()) > 0 {
				c.Fatalf("node %d serves with entries unapplied: %v", id, err)
			}
		}
		for _, n := range c.nodes {
			n.toy.onLead.Store(new(func(*Lead) {
				if length := n.toy.length.Load(); length != 3 {
					c.Errorf("the Lead began with %d of 3 commands applied", length)
				}
			}))
			n.toy.applying.open()
		}
		c.converge()
	})
}

func TestAnEntryAppendedInAnotherTermIsSkipped(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		old := c.lead()
		old.replica.handOver(2)
		l := c.lead(2)
		late := encodeEntry(&entry{Term: old.term, Serial: 1, Commands: [][]byte{[]byte("late")}})
		c.must(l.instance.raft.Apply(late, 0).Error())
		c.write(l, 1, 0)
		c.converge()
	})
}

func TestWaitersReturnAfterStop(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		l := c.lead()
		c.network.isolate(1, true)
		waiters := []<-chan error{spawn(func() error { return l.Confirm(c.Context()) })}
		command := make([]byte, entryBytes)
		for range queueBytes/entryBytes + 2 {
			p := l.Propose(command, Prompt, nil)
			waiters = append(waiters, spawn(func() error { _, err := p.Wait(c.Context()); return err }))
		}
		waiters = append(waiters, spawn(func() error { return l.WaitForRoom(c.Context()) }))
		synctest.Wait()
		c.stop(1)
		waiters = append(waiters, spawn(func() error { _, err := l.Propose(nil, Prompt, nil).Wait(c.Context()); return err }))
		synctest.Wait()
		for i, waiter := range waiters {
			if len(waiter) == 0 || !errors.Is(<-waiter, txn.NotLeader) {
				c.Errorf("waiter %d did not return NotLeader", i)
			}
		}
	})
}

func TestStopEndsALeadThatIsStillStarting(t *testing.T) {
	run(t, layout{voters: 1}, func(c *cluster) {
		l, starting := c.lead(), make(chan struct{})
		c.nodes[1].toy.onLead.Store(new(func(l *Lead) {
			close(starting)
			select {
			case <-l.Context().Done():
			case <-time.After(time.Minute):
				c.Error("Stop waited for the machine, which waited for the Lead to end")
			}
		}))
		l.end()
		<-starting
		c.stop(1)
	})
}

func TestASlowWriteDoesNotEndTheOnlyReplicasLead(t *testing.T) {
	run(t, layout{voters: 1}, func(c *cluster) {
		l, n := c.lead(), c.nodes[1]
		n.syncing.shut()
		time.AfterFunc(10*time.Second, n.syncing.open)
		c.write(l, 2, 0)
		c.converge()
	})
}

func TestLeadersServesOnlyWhileTheLeadLasts(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		l, state := c.lead(), new("locks")
		leaders := NewLeaders[string](c.nodes[1].host)
		leaders.Add(l, state)
		if got, err := leaders.Get(testGroup); got != state {
			c.Fatalf("Get returned %v, %v", got, err)
		}
		l.replica.handOver(2)
		c.write(c.lead(2), 1, 0)
		c.converge()
		if _, err := leaders.Get(testGroup); !errors.Is(err, txn.NotLeader) || txn.AsError(err).Leader != 2 {
			c.Fatalf("Get returned %#v, want NotLeader naming node 2", err)
		}
	})
}
