package replica

import (
	"context"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// maxRefusals is how many first entries in a row raft may drop before it is
// restarted. A step-down during a transfer can leave it refusing every write
// when it is elected again.
const maxRefusals = 3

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
		began := l.begin()
		if began {
			refused = 0
			r.serve(l)
		} else if _, after := r.store.bounds(); after == before && in.leadsIn(l.term) {
			refused++
		}
		l.end()
		if successor := txn.NodeID(l.successor.Load()); successor != 0 {
			in.transfer(ctx, l.term, successor)
		}
		if refused == maxRefusals {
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
	l.startConfirming(in.members().Voters)
	// From here on a step-down ends l. The check covers a step-down that came earlier.
	r.lead.Store(l)
	if !in.leadsIn(l.term) {
		l.end()
	}
	return l
}

// begin gets an empty entry applied, and reports whether it did. The state machine
// then holds every entry of earlier leaders. Raft's own no-op does not show that: it
// never reaches the state machine, and raft's AppliedIndex means only queued.
func (l *Lead) begin() bool {
	timeout := time.NewTimer(2 * electionTimeout)
	defer timeout.Stop()
	r, ok := l.append(&entry{}, timeout.C)
	l.first = r.index
	return ok
}

// serve hands a Lead that has begun to the machine, and runs it until it ends.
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
