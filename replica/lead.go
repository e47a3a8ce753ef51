package replica

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

const (
	// entryBytes keeps entries small, since heartbeats queue behind their writes.
	entryBytes = txn.ChunkBytes
	// queueBytes is where WaitForRoom starts to hold proposers back.
	queueBytes = 16 << 20
	// lazyDelay is how long a Lazy command waits for a Prompt command before it is hurried.
	lazyDelay = 50 * time.Millisecond
)

// Pace says how a command joins an entry.
type Pace uint8

// The paces.
const (
	// Prompt commands go in the next entry.
	Prompt Pace = iota
	// Lazy commands wait to share the entry of the next Prompt command.
	Lazy
	// OwnEntry commands get an entry of their own, so that the engine holds every
	// earlier command's effect when they are applied.
	OwnEntry
)

// Proposal is a command on its way through the log.
type Proposal struct {
	lead    *Lead
	command []byte
	further [][]byte // the commands that follow it in its entry, if it is OwnEntry
	pace    Pace
	flags   entry // the flags of the entry, if it is OwnEntry
	then    func()
	done    chan struct{}
	index   Index
	outcome txn.Outcome
}

// Wait returns the command's outcome once it has been applied. After an error
// it may still be applied, even by a later leader.
func (p *Proposal) Wait(ctx context.Context) (txn.Outcome, error) {
	if err := p.lead.Await(ctx, p.done); err != nil {
		return txn.Outcome{}, err
	}
	return p.outcome, nil
}

// Index is the command's entry, once Wait has succeeded.
func (p *Proposal) Index() Index { return p.index }

// Outcome returns the command's outcome. It is valid once the command has been
// applied, as in the function that was given to Propose.
func (p *Proposal) Outcome() txn.Outcome { return p.outcome }

type result struct {
	index    Index
	outcomes []txn.Outcome
}

// Lead is one period of leadership, within one term.
type Lead struct {
	replica  *Replica
	instance *instance
	term     Term
	first    Index
	ctx      context.Context
	end      context.CancelFunc
	// successor is the txn.NodeID to hand over to, once the Lead has ended.
	successor atomic.Uint32
	closing   atomic.Bool // its last command has been proposed
	busy      atomic.Pointer[func() bool]

	// Raft's futures can hang for ever after a shutdown, so none is waited on.
	// The state machine answers instead, when it meets the awaited serial.
	awaited atomic.Uint64
	results chan result
	wake    chan struct{}

	mu     sync.Mutex
	queue  []*Proposal
	size   int  // the bytes of the queued commands
	prompt bool // the queue holds a command that must not wait

	confirmations
}

// Context ends with the Lead.
func (l *Lead) Context() context.Context { return l.ctx }

// Group is the group that is led.
func (l *Lead) Group() txn.GroupID { return l.replica.group }

// First is the index of the Lead's first entry, which no other Lead shares.
func (l *Lead) First() Index { return l.first }

// Err returns a NotLeader error once the Lead has ended, or is about to.
func (l *Lead) Err() error {
	if l.closing.Load() || l.ctx.Err() != nil {
		return l.replica.notLeader()
	}
	return nil
}

// Await waits for done to be closed, for as long as ctx and the Lead last.
func (l *Lead) Await(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	default: // one channel is much cheaper to look at than three
	}
	select {
	case <-done:
		return nil
	case <-l.ctx.Done():
		return l.replica.notLeader()
	case <-ctx.Done():
		return txn.NoReply.Errorf("the request was cancelled")
	}
}

// SetBusy gives the Lead a way to tell that moving it now would abort somebody.
func (l *Lead) SetBusy(busy func() bool) { l.busy.Store(&busy) }

func (l *Lead) isBusy() bool {
	busy := l.busy.Load()
	return busy != nil && (*busy)()
}

// Propose queues a command behind all earlier ones, and never blocks. Once it
// is applied, then runs (if not nil): in log order, and before Wait returns.
func (l *Lead) Propose(command []byte, pace Pace, then func()) *Proposal {
	return l.enqueue(&Proposal{command: command, pace: pace, then: then})
}

// ProposeTogether is Propose for commands that must take effect together or not
// at all. They get an entry of their own, and the outcome is that of the first.
func (l *Lead) ProposeTogether(commands [][]byte, then func()) *Proposal {
	return l.enqueue(&Proposal{command: commands[0], further: commands[1:], pace: OwnEntry, then: then})
}

// ProposeLast queues a command that changes what the Lead may serve. Err fails
// from now on, and nothing queued later is logged. If this node still leads
// afterwards, a new Lead starts from the changed state.
func (l *Lead) ProposeLast(command []byte) *Proposal {
	l.closing.Store(true)
	return l.enqueue(&Proposal{command: command, pace: OwnEntry, flags: entry{Last: true}})
}

func (l *Lead) enqueue(p *Proposal) *Proposal {
	p.lead = l
	p.done = make(chan struct{})
	l.mu.Lock()
	wake := len(l.queue) == 0 || p.pace != Lazy && !l.prompt
	l.queue = append(l.queue, p)
	l.size += len(p.command)
	l.prompt = l.prompt || p.pace != Lazy
	l.mu.Unlock()
	if wake {
		tasks.Signal(l.wake)
	}
	return p
}

// Hurry makes the Lazy commands that are queued Prompt.
func (l *Lead) Hurry() {
	l.mu.Lock()
	l.prompt = len(l.queue) > 0
	l.mu.Unlock()
	tasks.Signal(l.wake)
}

// WaitForRoom blocks while the queue is full. It comes before taking on new work.
func (l *Lead) WaitForRoom(ctx context.Context) error {
	for {
		l.mu.Lock()
		if l.size < queueBytes {
			l.mu.Unlock()
			return nil
		}
		oldest := l.queue[0]
		l.mu.Unlock()
		if _, err := oldest.Wait(ctx); err != nil {
			return err
		}
	}
}

// run turns the queue into entries until the Lead ends.
func (l *Lead) run() {
	timer := time.NewTimer(lazyDelay)
	defer timer.Stop()
	host := l.replica.host
	delay := batchDelay{busy: host.config.Busy}
	for {
		runtime.Gosched() // lets the proposers that are ready to run share the entry
		batch, size, left := l.take()
		if len(batch) > 0 {
			start := time.Now()
			applied := l.commit(batch)
			if !applied || batch[0].flags.Last {
				return
			}
			period := delay.periodAfter(len(batch), size, time.Since(start))
			// If take left some commands, waiting would not make their entry fuller.
			if period > 0 && !left {
				live := host.periods.awaitNext(l.ctx, period)
				if !live {
					return
				}
			}
			continue
		}
		var overdue <-chan time.Time
		if left {
			timer.Reset(lazyDelay)
			overdue = timer.C
		}
		select {
		case <-l.wake:
		case <-overdue:
			l.Hurry()
		case <-l.ctx.Done():
			return
		}
		timer.Stop()
	}
}

// take removes one entry's worth of commands, unless all are lazy. It returns
// their bytes too, and whether it left any.
func (l *Lead) take() (batch []*Proposal, size int, left bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.prompt {
		return nil, 0, len(l.queue) > 0
	}
	n := 1
	size = len(l.queue[0].command)
	for n < len(l.queue) && l.queue[0].pace != OwnEntry {
		next := l.queue[n]
		if next.pace == OwnEntry || size+len(next.command) > entryBytes {
			break
		}
		size += len(next.command)
		n++
	}
	batch = l.queue[:n]
	l.queue = append([]*Proposal(nil), l.queue[n:]...)
	l.size -= size
	l.prompt = len(l.queue) > 0
	return batch, size, len(l.queue) > 0
}

// commit logs a batch as one entry and answers its proposers. It reports whether the
// entry was applied before the Lead ended.
func (l *Lead) commit(batch []*Proposal) bool {
	e := new(batch[0].flags)
	if !e.Checkpoint && e.Order == 0 {
		e.Commands = make([][]byte, len(batch))
		for i, p := range batch {
			e.Commands[i] = p.command
		}
		e.Commands = append(e.Commands, batch[0].further...)
	}
	r, ok := l.append(e)
	if !ok {
		return false
	}
	for i, p := range batch {
		p.index = r.index
		p.command = nil
		if e.Commands != nil {
			p.outcome = r.outcomes[i]
		}
		if p.then != nil {
			p.then()
		}
		close(p.done)
	}
	return true
}

// append hands raft an entry, and waits until it is applied or the Lead ends.
func (l *Lead) append(e *entry) (result, bool) {
	if l.ctx.Err() != nil {
		return result{}, false
	}
	l.assertIdle()
	e.Term = l.term
	e.Serial = l.replica.serial.Add(1)
	l.awaited.Store(e.Serial)
	l.instance.raft.Apply(encodeEntry(e), 0)
	select {
	case r := <-l.results:
		return r, true
	case <-l.ctx.Done():
	}
	return result{}, false
}

// noteApplied passes an entry's result to append, if append awaits that entry.
func (l *Lead) noteApplied(serial uint64, r result) {
	if l.awaited.CompareAndSwap(serial, 0) {
		l.results <- r
	}
}
