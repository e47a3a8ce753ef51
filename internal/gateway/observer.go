package gateway

import (
	"context"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// Observer hears of each transaction that may write. Its methods run on the
// path of every commit, so they must not block.
type Observer interface {
	// Sample reports whether to trace a commit that starts now.
	Sample(now time.Time) bool
	// Timed follows a commit, whatever came of it. It has spans if it was traced.
	Timed(took time.Duration, spans []txn.Span, err error)
	// Ended follows a transaction's end, with or without a commit.
	Ended(err error, rolledBack bool)
}

// observedCommit commits, and reports the time and perhaps a trace to the observer.
// The client gets spans only if it asked for them.
func (t *transaction) observedCommit(ctx context.Context, req *wire.CommitRequest) (*wire.CommitReply, error) {
	observer := t.gateway.Observer
	if observer == nil || t.age.ID.ReadOnly() {
		return t.commit(ctx, req)
	}
	start := time.Now()
	asked := req.Trace
	req.Trace = asked || observer.Sample(start)
	reply, err := t.commit(ctx, req)
	observer.Timed(time.Since(start), reply.Spans, err)
	if req.Trace && !asked {
		req.Trace = false
		reply.Spans = nil
		if err != nil {
			txn.AsError(err).Spans = nil // a traced commit returns its own copy of the error
		}
	}
	return reply, err
}

func (t *transaction) observeEnd(e *ending) {
	if observer := t.gateway.Observer; observer != nil && !t.age.ID.ReadOnly() {
		observer.Ended(e.err, e.rolledBack)
	}
}
