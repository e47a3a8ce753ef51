package coordinator

import (
	"context"
	"sync"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

// leader is what a coordinator keeps in memory for one Lead.
type leader struct {
	config  *Config
	machine *machine
	lead    *replica.Lead

	mu      sync.Mutex
	driving map[txn.ID]*drive
	unsent  []*decision // logged, and not yet on their way to the writers
}

// drive is one run of the protocol, which copies of its request share.
type drive struct {
	done    chan struct{}
	decided *txn.Decided
	err     error
}

func (l *leader) hit(point failpoint.Point, id txn.ID) {
	l.config.Failpoints.Hit(point, l.lead.Group(), id)
}

func (l *leader) propose(c command, pace replica.Pace, then func()) *replica.Proposal {
	return l.lead.Propose(codec.Encode(&c), pace, then)
}

// commit drives the transaction to a decision, even if its gateway goes away.
func (l *leader) commit(ctx context.Context, req *CommitRequest) (*txn.Decided, error) {
	l.mu.Lock()
	d := l.driving[req.ID]
	if d == nil {
		d = &drive{done: make(chan struct{})}
		started := l.config.Tasks.Go(func() { l.drive(req, d) })
		if !started {
			l.mu.Unlock()
			return nil, txn.NotSent.Errorf("the node is stopping")
		}
		l.driving[req.ID] = d
	}
	l.mu.Unlock()
	if err := l.lead.Await(ctx, d.done); err != nil {
		return nil, err
	}
	return d.decided, d.err
}

func (l *leader) drive(req *CommitRequest, d *drive) {
	d.decided, d.err = l.twoPhaseCommit(req)
	close(d.done)
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.driving, req.ID)
}
