package replica

import (
	"context"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// refusedBarriers is how many first entries in a row raft may drop before it
// is restarted. A step-down during a transfer can leave it refusing every write
// when it is elected again.
const refusedBarriers = 3

// control runs one Lead after another, whenever raft says that this node leads.
func (r *Replica) control() {
	ctx := r.ctx
	refused := 0
	for ctx.Err() == nil {
		in := r.instance.Load()
		if !in.leads() || in.muted() {
			refused = 0
			select {
			case <-r.changed:
			case <-ctx.Done():
			}
			continue
		}
		_, before := r.store.bounds()
		l := r.newLead(in)
		if l.begin() {
			refused = 0
			r.serve(l)
		} else if _, after := r.store.bounds(); after == before && in.leadsIn(l.term) {
			refused++
		}
		l.end()
		if successor := txn.NodeID(l.successor.Load()); successor != 0 {
			in.transfer(ctx, l.term, successor)
		}
		if refused == refusedBarriers {
			refused = 0
			r.logger.Warn("raft leads but refuses entries; restarting it")
			_ = r.Exclusively(ctx, func() error { return r.restart(func() error { return nil }) })
		}
	}
}

func (r *Replica) newLead(in *instance) *Lead {
	l := &Lead{
		replica: r, instance: in, term: r.store.currentTerm(),
		results: make(chan result, 1), wake: make(chan struct{}, 1),
	}
	l.ctx, l.end = context.WithCancel(in.ctx)
	l.impatience = time.AfterFunc(time.Hour, l.askAll)
	l.impatience.Stop()
	l.setVoters(in.members().Voters)
	// From here on a step-down ends l, and this check covers an earlier one.
	if r.lead.Store(l); !in.leadsIn(l.term) {
		l.end()
	}
	return l
}

// begin gets an empty entry applied. Raft's own no-op never reaches the state
// machine, and its AppliedIndex means only queued.
func (l *Lead) begin() bool {
	timeout := time.NewTimer(2 * electionTimeout)
	defer timeout.Stop()
	r, ok := l.append(&entry{}, timeout.C)
	l.first = r.index
	return ok
}

func (r *Replica) serve(l *Lead) {
	err := r.Exclusively(l.ctx, func() error {
		if l.ctx.Err() != nil {
			return nil
		}
		return r.machine.Lead(l)
	})
	if err != nil && l.ctx.Err() == nil && !r.stopped.Load() {
		r.fail(err)
	}
	if err != nil {
		return
	}
	l.assertCurrent()
	r.host.elections.Add(1)
	r.ready.Store(l)
	r.logger.Info("leading", "term", l.term)
	l.run()
}

// handOver ends the Lead and asks raft to make successor the leader.
func (r *Replica) handOver(successor txn.NodeID) {
	if l, err := r.serving(); err == nil {
		l.successor.Store(uint32(successor))
		l.end()
	}
}

// transfer returns when this node no longer leads, or raft has given up. It
// does not wait on the future, which a shutdown can strand.
func (in *instance) transfer(ctx context.Context, term Term, successor txn.NodeID) {
	to, votes := txn.MemberOn(in.members().Voters, successor)
	if !votes || !in.leadsIn(term) {
		return
	}
	in.raft.LeadershipTransferToServer(serverID(to), raft.ServerAddress(serverID(to)))
	for start := time.Now(); in.leadsIn(term) && time.Since(start) < 2*electionTimeout; {
		if !tasks.Sleep(ctx, 5*time.Millisecond) {
			return
		}
	}
}

const (
	// settleTime is how long the preferred node must have kept up before it is
	// given the lead. It doubles with each attempt that fails.
	settleTime    = time.Second
	maxSettleTime = time.Minute
	// busyTime is how long a move waits for open transactions, whose locks it voids.
	busyTime = 10 * time.Second
)

// balance is the state of rebalance, which only tick calls.
type balance struct {
	since time.Time     // when the preferred node became ready
	wait  time.Duration // the current settleTime
	term  Term          // of the last attempt
}

// rebalance returns the lead to the preferred node, which spreads leaders.
func (r *Replica) rebalance() {
	b, preferred := &r.balance, txn.NodeID(r.preferred.Load())
	l, err := r.serving()
	if err != nil || preferred == 0 || preferred == r.self.Node || !l.instance.canLead(preferred) {
		b.since = time.Time{}
		return
	}
	if b.since.IsZero() {
		b.since = time.Now()
	}
	if l.term != b.term {
		b.wait = settleTime
	}
	ready := time.Since(b.since)
	if busy := l.busy.Load(); ready < b.wait || ready < b.wait+busyTime && busy != nil && (*busy)() {
		return
	}
	b.since, b.term, b.wait = time.Time{}, l.term, min(2*b.wait, maxSettleTime)
	r.handOver(preferred)
}
