package txn

import (
	"sync"
	"time"
)

//msgp:ignore Tracer

// Stage is a kind of step in a commit.
type Stage string

// The stages, in the order of the protocol.
const (
	StageChunk     Stage = "stage"     // a large transaction logs part of its writes
	StageSeal      Stage = "seal"      // the write locks are taken
	StageWait      Stage = "wait"      // the transaction unseals, and queues for locks
	StageTimestamp Stage = "timestamp" // the catalog is asked
	StageVote      Stage = "vote"      // a participant is asked to prepare
	StageDecide    Stage = "decide"    // the outcome is logged
)

// Span is one measured step of a commit.
type Span struct {
	Stage Stage   `msg:"s"`
	Group GroupID `msg:"g"`
	// Index is the Raft entry that the step logged, or zero.
	Index uint64 `msg:"i"`
	// Start counts from the start of the commit.
	Start    time.Duration `msg:"b"`
	Duration time.Duration `msg:"d"`
	// Failed marks a refused lock, a vote of no, or a decision to abort.
	Failed bool `msg:"f"`
}

// Tracer gathers spans. A nil one gathers nothing, and reads no clock.
type Tracer struct {
	start time.Time

	mu    sync.Mutex
	spans []Span
}

// NewTracer starts a trace now, or returns nil if it is not wanted.
func NewTracer(wanted bool) *Tracer {
	if !wanted {
		return nil
	}
	return &Tracer{start: time.Now()}
}

// Now returns the Start of a span that begins now.
func (t *Tracer) Now() time.Duration {
	if t == nil {
		return 0
	}
	return time.Since(t.start)
}

// End adds a span that has lasted from its Start until now.
func (t *Tracer) End(s Span) {
	if t != nil {
		s.Duration = t.Now() - s.Start
		t.mu.Lock()
		defer t.mu.Unlock()
		t.spans = append(t.spans, s)
	}
}

// Include adds the spans of a call that was sent at the given time and has just
// returned. They were timed on another clock, so they are centred in the call.
func (t *Tracer) Include(sent time.Duration, spans []Span) {
	if t == nil || len(spans) == 0 {
		return
	}
	last := spans[len(spans)-1]
	shift := sent + max(0, t.Now()-sent-last.Start-last.Duration)/2
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, s := range spans {
		s.Start += shift
		t.spans = append(t.spans, s)
	}
}

// Spans returns the spans in the order that they ended.
func (t *Tracer) Spans() []Span {
	if t == nil {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.spans
}

// Decided is the answer to a request to commit.
type Decided struct {
	Outcome Outcome `msg:"o"`
	Spans   []Span  `msg:"s,omitempty"`
}
