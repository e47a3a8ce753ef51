package replica

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// Confirm returns nil only if no other leader had been elected when it was
// called: since then, a majority of voters have reported the Lead's own term.
//
// Raft's VerifyLeader does not show that. It counts non-voters, and replies to
// requests sent before the call. Nor is any lease used, as that trusts clocks.
func (l *Lead) Confirm(ctx context.Context) error { return l.ConfirmWith(ctx, txn.TermAck{}) }

// ConfirmWith is Confirm, as of the moment when the witness was taken. With
// three voters, the witness and this replica are a majority, and nobody is asked.
func (l *Lead) ConfirmWith(ctx context.Context, w txn.TermAck) error {
	voters := *l.voters.Load()
	witnessed := w.Term == l.term && len(voters) <= 2 && l.replica.host.accepts(w.Node, w.Run) &&
		slices.ContainsFunc(voters, func(q *questioner) bool { return q.node == w.Node })
	if len(voters) > 0 && !witnessed {
		if err := l.Await(ctx, l.joinRound()); err != nil {
			return err
		}
	}
	// This replica is part of the majority, so its own term counts too.
	if l.replica.store.currentTerm() != l.term {
		l.end()
	}
	return l.Err()
}

// TermAck returns this node's word on a group, which is worth nothing if it has
// no replica of that.
func (h *Host) TermAck(group txn.GroupID) txn.TermAck {
	if r := h.replica(group); r != nil {
		return txn.TermAck{Node: h.self(), Term: r.store.currentTerm(), Run: h.config.Run}
	}
	return txn.TermAck{}
}

// confirmations groups a Lead's waiting reads into numbered rounds. A read may
// join a round only until the first question about it is sent.
type confirmations struct {
	voters atomic.Pointer[[]*questioner] // one for each other voter

	roundsMu sync.Mutex
	rounds   []chan struct{} // not yet confirmed, oldest first
	latest   uint64          // the number of the last of rounds
	joinable bool
	answered map[*questioner]uint64
	// Where one answer is enough, only the quickest voter is asked. If a round
	// then waits for hedgeDelay, impatience asks them all.
	quickest   *questioner
	impatience *time.Timer
}

const hedgeDelay = 20 * time.Millisecond

func (l *Lead) joinRound() <-chan struct{} {
	l.roundsMu.Lock()
	fresh := !l.joinable
	if fresh {
		l.rounds, l.latest, l.joinable = append(l.rounds, make(chan struct{})), l.latest+1, true
	}
	round, quickest := l.rounds[len(l.rounds)-1], l.quickest
	if fresh && quickest != nil && len(l.rounds) == 1 {
		l.impatience.Reset(hedgeDelay)
	}
	l.roundsMu.Unlock()
	if fresh && quickest != nil {
		quickest.want(l)
	} else if fresh {
		l.askAll()
	}
	return round
}

// askAll turns to every voter, until one of them has confirmed a round.
func (l *Lead) askAll() {
	l.roundsMu.Lock()
	l.quickest = nil
	l.settle() // in case no other voter is left
	l.roundsMu.Unlock()
	for _, q := range *l.voters.Load() {
		q.want(l)
	}
}

// setVoters names the members whose terms confirm the Lead from now on.
func (l *Lead) setVoters(members []txn.Member) {
	var others []*questioner
	for _, m := range members {
		if m != l.replica.self {
			others = append(others, l.replica.host.questioner(m.Node))
		}
	}
	l.roundsMu.Lock()
	l.voters.Store(&others)
	l.answered = make(map[*questioner]uint64)
	l.roundsMu.Unlock()
	l.askAll()
}

// closeRound returns the number of the last round that a question sent from
// now on can confirm, or zero if none is waiting.
func (c *confirmations) closeRound() uint64 {
	c.roundsMu.Lock()
	defer c.roundsMu.Unlock()
	if c.joinable = false; len(c.rounds) == 0 {
		return 0
	}
	return c.latest
}

func (c *confirmations) answer(from *questioner, round uint64) {
	c.roundsMu.Lock()
	defer c.roundsMu.Unlock()
	if voters := *c.voters.Load(); slices.Contains(voters, from) {
		if c.answered[from] = round; c.settle() && len(voters) <= 2 {
			c.quickest = from
		}
	}
}

// settle ends the rounds that a majority has answered, and reports whether any did.
func (c *confirmations) settle() (some bool) {
	for ; len(c.rounds) > 0; some = true {
		oldest, votes := c.latest+1-uint64(len(c.rounds)), 1
		for _, answered := range c.answered {
			if answered >= oldest {
				votes++
			}
		}
		if 2*votes <= len(*c.voters.Load())+1 {
			break
		}
		close(c.rounds[0])
		c.rounds = c.rounds[1:]
		if c.impatience.Stop(); len(c.rounds) > 0 {
			c.impatience.Reset(hedgeDelay)
		} else {
			c.joinable = false
		}
	}
	return some
}

// questioner asks one node for its terms, in all groups at once.
type questioner struct {
	host *Host
	node txn.NodeID
	peer rpc.Caller
	wake chan struct{}

	mu     sync.Mutex
	wanted map[*Lead]struct{}
}

func (q *questioner) want(l *Lead) {
	q.mu.Lock()
	q.wanted[l] = struct{}{}
	q.mu.Unlock()
	tasks.Signal(q.wake)
}

func (q *questioner) run(ctx context.Context) {
	for {
		select {
		case <-q.wake:
		case <-ctx.Done():
			return
		}
		runtime.Gosched() // lets the reads that are ready to run join the round
		if !q.ask(ctx) {
			tasks.Sleep(ctx, 10*time.Millisecond)
		}
	}
}

// ask sends one question, and reports whether it settled all that it was about.
func (q *questioner) ask(ctx context.Context) (settled bool) {
	var leads []*Lead
	var rounds []uint64
	req := termsRequest{Runs: q.host.runs(q.node)}
	q.mu.Lock()
	for l := range q.wanted {
		if round := l.closeRound(); round != 0 && l.ctx.Err() == nil {
			leads, rounds, req.Groups = append(leads, l), append(rounds, round), append(req.Groups, l.Group())
		}
	}
	clear(q.wanted)
	q.mu.Unlock()
	if len(leads) == 0 {
		return true
	}
	reply, err := termsMethod.Call(ctx, q.peer, &req)
	settled = true
	for i, l := range leads {
		if err == nil && len(reply.Terms) == len(leads) && reply.Terms[i] == l.term {
			l.answer(q, rounds[i])
		} else {
			settled = false
			if slices.Contains(*l.voters.Load(), q) {
				q.want(l)
			}
		}
	}
	return settled
}

func (h *Host) serveTerms(_ context.Context, header rpc.Header, req *termsRequest) (*termsReply, error) {
	if err := h.checkRuns(header.From, req.Runs); err != nil {
		return nil, err
	}
	reply := &termsReply{Terms: make([]Term, len(req.Groups))}
	for i, group := range req.Groups {
		if r := h.replica(group); r != nil {
			reply.Terms[i] = r.store.currentTerm()
		}
	}
	return reply, nil
}

func (h *Host) questioner(node txn.NodeID) *questioner {
	h.mu.Lock()
	defer h.mu.Unlock()
	q := h.questioners[node]
	if q == nil {
		q = &questioner{host: h, node: node, peer: h.config.Peers.To(node, 0), wake: make(chan struct{}, 1), wanted: make(map[*Lead]struct{})}
		h.questioners[node] = q
		h.tasks.Go(func() { q.run(h.tasks.Context()) })
	}
	return q
}
