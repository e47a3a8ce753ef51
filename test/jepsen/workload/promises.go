package workload

import (
	"context"
	"errors"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

// promise is a transaction that is, or may be, prepared, with the decision that
// it is owed. Its operation stays open until some client has delivered that.
type promise struct {
	call   history.Call
	output value
	id     kv.TxID
	// commit is set only if Prepare succeeded, so the store cannot refuse.
	commit bool
}

// concluder is the part of kv.DB that ends prepared transactions.
type concluder interface {
	CommitPrepared(ctx context.Context, id kv.TxID) (kv.Timestamp, error)
	AbortPrepared(ctx context.Context, id kv.TxID) error
}

func (l *ledger) owe(p promise) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.promises = append(l.promises, p)
}

// concludeOne tries to deliver the oldest decision, and reports whether one was
// owed and whether it still is.
func (l *ledger) concludeOne(ctx context.Context, db concluder) (tried, owed bool) {
	l.mu.Lock()
	if len(l.promises) == 0 {
		l.mu.Unlock()
		return false, false
	}
	p := l.promises[0]
	l.promises = l.promises[1:]
	l.mu.Unlock()

	var err error
	if p.commit {
		_, err = db.CommitPrepared(ctx, p.id)
	} else {
		err = db.AbortPrepared(ctx, p.id)
	}
	switch {
	case errors.Is(err, kv.ErrCommitUnknown):
		l.owe(p)
		return true, true
	case err != nil:
		op := p.call.Complete(history.Fail, nil, err)
		l.flag("broken-promise", "%v was prepared as %q, and its caller's decision (commit: %t) failed with %q.", op, p.id, p.commit, err)
	case p.commit:
		l.complete(p.call, p.output, nil)
	default:
		p.call.Complete(history.Fail, nil, errors.New("aborted after Prepare"))
	}
	return true, false
}

// concludeAll reports whether it has delivered every decision.
func (l *ledger) concludeAll(ctx context.Context, db concluder) bool {
	for {
		if tried, owed := l.concludeOne(ctx, db); !tried || owed && !pause(ctx) {
			return !tried
		}
	}
}
