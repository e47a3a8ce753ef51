package history

import (
	"math"
	"slices"
	"sync"
	"time"
)

// MaxOps bounds a log. An operation takes about 150 bytes, plus its values.
const MaxOps = 4_000_000

// Outcome is how an operation ended.
type Outcome uint8

const (
	// Info means that it may have been applied, or may be later.
	Info Outcome = iota
	// OK means that it was applied.
	OK
	// Fail means that it was not applied and never will be.
	Fail
)

func (o Outcome) String() string { return [...]string{"info", "ok", "fail"}[o] }

// Process is a logical client, which runs one operation at a time. After an
// Info its operation may still be running, so its number is never used again.
type Process int32

// Index is the position of an invocation or a completion among those of its
// log. Checkers take real-time order from indexes, because times can tie.
type Index int

// Never is the completion of an operation that has not ended.
const Never Index = math.MaxInt

// Op is an invocation together with its completion.
type Op struct {
	Process            Process
	Outcome            Outcome
	F                  string // the kind of operation: an EDN keyword without its colon
	Invoked, Completed Index
	Start, End         time.Duration
	Input, Output      Value
	Error              string
}

// Log is the history of one workload.
type Log struct {
	name  string
	now   func() time.Duration
	limit int

	mu        sync.Mutex
	ops       []Op
	next      Index
	idle      []Process
	processes Process
}

// Name returns the name given to Recorder.Log.
func (l *Log) Name() string { return l.name }

// Full reports whether the log holds MaxOps operations. Its users must then
// start no more work; what they have begun is still recorded.
func (l *Log) Full() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.ops) >= l.limit
}

// Latest returns the index of the last event. Whatever is invoked from now on
// has a higher one.
func (l *Log) Latest() Index {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.next - 1
}

// Call is an operation that has been invoked.
type Call struct {
	log *Log
	op  int
}

// Invoke records the start of an operation, on behalf of an idle process. Call
// it before the request is sent. Values must not change once recorded.
func (l *Log) Invoke(f string, input Value) Call {
	l.mu.Lock()
	defer l.mu.Unlock()
	process := l.processes
	if n := len(l.idle); n > 0 {
		process = l.idle[n-1]
		l.idle = l.idle[:n-1]
	} else {
		l.processes++
	}
	l.ops = append(l.ops, Op{
		Process: process, F: f, Invoked: l.next, Completed: Never,
		Start: l.now(), Input: input, Output: input,
	})
	l.next++
	return Call{log: l, op: len(l.ops) - 1}
}

// Complete records the end of the operation, once, and returns it. A nil output
// repeats the input.
func (c Call) Complete(outcome Outcome, output Value, err error) Op {
	l := c.log
	l.mu.Lock()
	defer l.mu.Unlock()
	op := &l.ops[c.op]
	op.Outcome = outcome
	op.Completed = l.next
	op.End = l.now()
	l.next++
	if output != nil {
		op.Output = output
	}
	if err != nil {
		op.Error = err.Error()
	}
	if outcome != Info {
		l.idle = append(l.idle, op.Process)
	}
	return *op
}

// Ops returns the operations in the order of their invocation.
func (l *Log) Ops() []Op {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.ops)
}

// Counts is the number of operations with each outcome.
type Counts struct{ OK, Fail, Info int }

// Count counts ops by outcome.
func Count(ops []Op) Counts {
	var n [3]int
	for i := range ops {
		n[ops[i].Outcome]++
	}
	return Counts{OK: n[OK], Fail: n[Fail], Info: n[Info]}
}
