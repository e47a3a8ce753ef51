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

// unknownOp is an operation whose outcome is unknown.
type unknownOp struct {
	op history.Op
	id kv.TxID
	// since is when it arose, and due when to ask next.
	since, due time.Time
}

// answer is what Resolve said, and the position in the history by which it had said so.
type answer struct {
	outcome history.Outcome
	by      history.Index
}

// outcomes records how each operation ended. It resolves the outcomes that are unknown,
// and decides the transactions that are prepared.
type outcomes struct {
	log     *history.Log
	commits atomic.Int64 // acknowledged writes

	mu       sync.Mutex
	unknown  []unknownOp              // oldest first; at most one for each operation of log
	prepared []preparedOp             // likewise
	answers  map[history.Index]answer // by invocation
	found    history.Anomalies
	updates  Updates
}

// Updates counts the calls of Update. A condition that does not hold is no failure.
type Updates struct {
	Calls, Failed int
	First         error
}

func (o *outcomes) countUpdate(err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.updates.Calls++
	if err != nil && !errors.Is(err, kv.ErrConditionFailed) {
		o.updates.Failed++
		o.updates.First = cmp.Or(o.updates.First, err)
	}
}

func newOutcomes(log *history.Log) *outcomes {
	return &outcomes{log: log, answers: map[history.Index]answer{}}
}

func (o *outcomes) flag(kind, format string, args ...any) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.found.Addf(kind, format, args...)
}

// complete records how a call ended, and reports whether it succeeded. By kv's
// contract, any error but an UnknownError means that nothing was applied.
func (o *outcomes) complete(call history.Call, output value, err error) bool {
	if c, ok := output.(conditional); ok {
		output = c.value
		if errors.Is(err, kv.ErrConditionFailed) {
			output, err = c.unmet, nil
		}
	}
	if err == nil {
		call.Complete(history.OK, output, nil)
		if output.Wrote() {
			o.commits.Add(1)
		}
		return true
	}
	if unknown, ok := errors.AsType[*kv.UnknownError](err); ok {
		o.postpone(unknownOp{op: call.Complete(history.Info, output, err), id: unknown.ID, since: time.Now()})
		return false
	}
	op := call.Complete(history.Fail, nil, err)
	if !excusable(err) {
		o.flag("unexpected-error", "%v failed with %q, which no fault excuses.", op, err)
	}
	return false
}

func excusable(err error) bool {
	return errors.Is(err, kv.ErrAborted) || errors.Is(err, kv.ErrUnavailable) ||
		errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)
}

func (o *outcomes) postpone(d unknownOp) {
	o.mu.Lock()
	defer o.mu.Unlock()
	d.due = time.Now().Add(resolveDelay)
	o.unknown = append(o.unknown, d)
}

// overdue reports whether an outcome has been unknown for longer than age.
func (o *outcomes) overdue(age time.Duration) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.ContainsFunc(o.unknown, func(d unknownOp) bool { return time.Since(d.since) > age })
}

// resolver is the part of kv.DB that resolves outcomes.
type resolver interface {
	Resolve(ctx context.Context, id kv.TxID) (kv.Timestamp, error)
}

// resolveOne asks about the oldest unknown outcome, and reports whether one was due.
func (o *outcomes) resolveOne(ctx context.Context, db resolver, now time.Time) bool {
	o.mu.Lock()
	if len(o.unknown) == 0 || o.unknown[0].due.After(now) {
		o.mu.Unlock()
		return false
	}
	d := o.unknown[0]
	o.unknown = o.unknown[1:]
	o.mu.Unlock()

	switch _, err := db.Resolve(ctx, d.id); {
	case err == nil:
		o.recordAnswer(d, history.OK)
	case errors.Is(err, kv.ErrCommitUnknown):
		o.postpone(d)
	case errors.Is(err, kv.ErrAborted):
		o.recordAnswer(d, history.Fail)
	default:
		o.flag("unexpected-error", "Resolving %v as %q failed with %q.", d.op, d.id, err)
		o.recordAnswer(d, history.Info)
	}
	return true
}

func (o *outcomes) recordAnswer(d unknownOp, outcome history.Outcome) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.answers[d.op.Invoked] = answer{outcome, o.log.Latest()}
}

// resolveRest asks until no outcome is left to ask about, or ctx ends. Like resolveAll
// and applyAnswers, it takes no lock, and so must run after the last step.
func (o *outcomes) resolveRest(ctx context.Context, db resolver) {
	for len(o.unknown) > 0 && ctx.Err() == nil {
		before := len(o.unknown)
		o.resolveOne(ctx, db, o.unknown[0].due)
		if len(o.unknown) == before {
			pause(ctx)
		}
	}
}

// resolveAll reports whether every outcome is now known.
func (o *outcomes) resolveAll(ctx context.Context, db resolver) bool {
	o.resolveRest(ctx, db)
	open := len(o.unknown)
	for _, a := range o.answers {
		if a.outcome == history.Info {
			open++
		}
	}
	if open > 0 {
		o.flag("unresolved", "%d outcomes were still unknown after healing, so the history was not checked.", open)
	}
	return open == 0
}

// applyAnswers rewrites each resolved operation as one that took until its answer.
func (o *outcomes) applyAnswers(ops []history.Op) (committed, aborted int) {
	for i := range ops {
		a := o.answers[ops[i].Invoked]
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
