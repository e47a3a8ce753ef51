package workload

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

// resolveDelay lets a commit that is still on its way land by itself, since
// Resolve would abort it. It is far below the ten minutes that outcomes are kept.
const resolveDelay = 3 * time.Second

// doubt is an operation whose outcome is unknown.
type doubt struct {
	op history.Op
	id kv.TxID
	// since is when it arose, and due when to ask next.
	since, due time.Time
}

// answer is what Resolve said, and by when.
type answer struct {
	outcome history.Outcome
	by      history.Index
}

// ledger turns errors into outcomes, and follows up the unknown ones.
type ledger struct {
	log     *history.Log
	commits atomic.Int64 // acknowledged writes

	mu       sync.Mutex
	doubts   []doubt                  // oldest first; at most one for each operation of log
	promises []promise                // likewise
	answers  map[history.Index]answer // by invocation
	found    history.Anomalies
	updates  Updates
}

// Updates counts the calls of Update. A condition that does not hold is no failure.
type Updates struct {
	Calls, Failed int
	First         error
}

func (l *ledger) countUpdate(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.updates.Calls++; err != nil && !errors.Is(err, kv.ErrConditionFailed) {
		l.updates.Failed, l.updates.First = l.updates.Failed+1, cmp.Or(l.updates.First, err)
	}
}

func newLedger(log *history.Log) *ledger {
	return &ledger{log: log, answers: map[history.Index]answer{}}
}

func (l *ledger) flag(kind, format string, args ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.found.Addf(kind, format, args...)
}

// complete records how a call ended, and reports whether it succeeded. By kv's
// contract, any error but an UnknownError means that nothing was applied.
func (l *ledger) complete(call history.Call, output value, err error) bool {
	if c, ok := output.(conditional); ok {
		if output = c.value; errors.Is(err, kv.ErrConditionFailed) {
			output, err = c.unmet, nil
		}
	}
	if err == nil {
		if call.Complete(history.OK, output, nil); output.Wrote() {
			l.commits.Add(1)
		}
		return true
	}
	if unknown, ok := errors.AsType[*kv.UnknownError](err); ok {
		l.postpone(doubt{op: call.Complete(history.Info, output, err), id: unknown.ID, since: time.Now()})
	} else if op := call.Complete(history.Fail, nil, err); !excusable(err) {
		l.flag("unexpected-error", "%v failed with %q, which no fault excuses.", op, err)
	}
	return false
}

func excusable(err error) bool {
	return errors.Is(err, kv.ErrAborted) || errors.Is(err, kv.ErrUnavailable) ||
		errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)
}

func (l *ledger) postpone(d doubt) {
	l.mu.Lock()
	defer l.mu.Unlock()
	d.due = time.Now().Add(resolveDelay)
	l.doubts = append(l.doubts, d)
}

// overdue reports whether a doubt has been waiting for longer than age.
func (l *ledger) overdue(age time.Duration) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.ContainsFunc(l.doubts, func(d doubt) bool { return time.Since(d.since) > age })
}

// resolver is the part of kv.DB that settles outcomes.
type resolver interface {
	Resolve(ctx context.Context, id kv.TxID) (kv.Timestamp, error)
}

// resolveOne asks about the oldest doubt, and reports whether one was due.
func (l *ledger) resolveOne(ctx context.Context, db resolver, now time.Time) bool {
	l.mu.Lock()
	if len(l.doubts) == 0 || l.doubts[0].due.After(now) {
		l.mu.Unlock()
		return false
	}
	d := l.doubts[0]
	l.doubts = l.doubts[1:]
	l.mu.Unlock()

	switch _, err := db.Resolve(ctx, d.id); {
	case err == nil:
		l.settle(d, history.OK)
	case errors.Is(err, kv.ErrCommitUnknown):
		l.postpone(d)
	case errors.Is(err, kv.ErrAborted):
		l.settle(d, history.Fail)
	default:
		l.flag("unexpected-error", "Resolving %v as %q failed with %q.", d.op, d.id, err)
		l.settle(d, history.Info)
	}
	return true
}

func (l *ledger) settle(d doubt, outcome history.Outcome) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.answers[d.op.Invoked] = answer{outcome, l.log.Latest()}
}

// resolveRest, resolveAll and applyAnswers run after the last step, alone.
func (l *ledger) resolveRest(ctx context.Context, db resolver) {
	for len(l.doubts) > 0 && ctx.Err() == nil {
		before := len(l.doubts)
		if l.resolveOne(ctx, db, l.doubts[0].due); len(l.doubts) == before {
			pause(ctx)
		}
	}
}

// resolveAll reports whether every outcome is now known.
func (l *ledger) resolveAll(ctx context.Context, db resolver) bool {
	l.resolveRest(ctx, db)
	open := len(l.doubts)
	for _, a := range l.answers {
		if a.outcome == history.Info {
			open++
		}
	}
	if open > 0 {
		l.flag("unresolved", "%d outcomes were still unknown after healing, so the history was not checked.", open)
	}
	return open == 0
}

// applyAnswers rewrites each resolved operation as one that took until its answer.
func (l *ledger) applyAnswers(ops []history.Op) (committed, aborted int) {
	for i := range ops {
		a := l.answers[ops[i].Invoked]
		switch a.outcome {
		case history.Info:
			continue
		case history.OK:
			committed++
		case history.Fail:
			aborted++
		}
		ops[i].Outcome, ops[i].Completed = a.outcome, a.by
	}
	return committed, aborted
}
