package workload

import (
	"context"
	"errors"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

// preparedOp is a transaction that is, or may be, prepared, with its caller's
// decision. Its operation stays open until some client has delivered the decision.
type preparedOp struct {
	call   history.Call
	output value
	id     kv.TxID
	// commit is set only if Prepare succeeded, so the store cannot refuse.
	commit bool
}

// decider is the part of kv.DB that ends prepared transactions.
type decider interface {
	CommitPrepared(ctx context.Context, id kv.TxID) (kv.Timestamp, error)
	AbortPrepared(ctx context.Context, id kv.TxID) error
}

func (o *outcomes) queueDecision(p preparedOp) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.prepared = append(o.prepared, p)
}

// decideOne tries to deliver the oldest decision, and reports whether there
// was one, and whether it is still undelivered.
func (o *outcomes) decideOne(ctx context.Context, db decider) (tried, undelivered bool) {
	o.mu.Lock()
	if len(o.prepared) == 0 {
		o.mu.Unlock()
		return false, false
	}
	p := o.prepared[0]
	o.prepared = o.prepared[1:]
	o.mu.Unlock()

	var err error
	if p.commit {
		_, err = db.CommitPrepared(ctx, p.id)
	} else {
		err = db.AbortPrepared(ctx, p.id)
	}
	switch {
	case errors.Is(err, kv.ErrCommitUnknown):
		o.queueDecision(p)
		return true, true
	case err != nil:
		op := p.call.Complete(history.Fail, nil, err)
		o.flag("broken-promise", "%v was prepared as %q, and its caller's decision (commit: %t) failed with %q.", op, p.id, p.commit, err)
	case p.commit:
		o.complete(p.call, p.output, nil)
	default:
		p.call.Complete(history.Fail, nil, errors.New("aborted after Prepare"))
	}
	return true, false
}

// decideAll reports whether it has delivered every decision.
func (o *outcomes) decideAll(ctx context.Context, db decider) bool {
	for {
		tried, undelivered := o.decideOne(ctx, db)
		if !tried {
			return true
		}
		if undelivered && !pause(ctx) {
			return false
		}
	}
}
