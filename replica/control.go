package replica

import (
	"context"

	"github.com/kvd-db/kvd/txn"
)

// control runs one Lead after another, whenever raft says that this node leads.
func (r *Replica) control() {
	ctx := r.ctx
	for ctx.Err() == nil {
		in := r.instance.Load()
		if !in.leads() || in.muted() {
			select {
			case <-r.changed:
			case <-ctx.Done():
			}
			continue
		}
		l := r.newLead(in)
		if l.begin() {
			r.serve(l)
		}
		l.end()
		if successor := txn.NodeID(l.successor.Load()); successor != 0 {
			l.transfer(ctx, successor)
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
	r, ok := l.append(&entry{})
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
