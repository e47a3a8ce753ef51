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

// Confirmation is Raft's ReadIndex. A leader may have been replaced without knowing
// it, so before it answers a read it asks a majority of voters for their terms.
//
//	read ─► joins the open round ─► termPoller closes the round ─► polls a voter
//	  ▲                                                                 │
//	  └───── the round ends once a majority has reported the term ◄─────┘
//
// If a majority report the Lead's own term after the read has arrived, no later
// leader had been elected when it arrived, because any two majorities share a voter.
// That rests on five things:
//
//  1. A report is taken after the read arrived. A poll counts only for the rounds
//     that were closed before it was sent (termPoller.poll).
//  2. A voter reports at least every term in which it has voted. Raft stores a term
//     before it acts in it, and that raises store.currentTerm (stable.go).
//  3. A report comes from the voter itself, and not from a copy of its directory that
//     has forgotten a vote (Host.accepts and Host.checkRuns, in runs.go).
//  4. The majority is of the right voters. Replica.newLead (control.go) and
//     Replica.serveReconfigure (membership.go) call setVoters, so that the voters here
//     are at most one change behind the log's. Majorities of two such sets still meet.
//  5. The leader's state holds all that was committed before the Lead, because a Lead
//     serves only once its first entry has been applied (Lead.begin, in control.go).
//     So there is no commit index to wait for.
//
// The library's VerifyLeader does not show as much. It counts non-voters, and replies
// to requests sent before the call. Nor is any lease used, as that trusts clocks.

const (
	// hedgeDelay is how long a round waits for one voter before all are polled.
	hedgeDelay = 20 * time.Millisecond
	// repollPause follows a poll that has left some Lead unconfirmed.
	repollPause = 10 * time.Millisecond
)

// Confirm returns nil only if no other leader had been elected when it was called.
func (l *Lead) Confirm(ctx context.Context) error { return l.ConfirmWith(ctx, txn.TermAck{}) }

// ConfirmWith is Confirm, as of the moment when ack was taken. With three voters,
// the ack's sender and this replica are a majority, and nobody is polled.
func (l *Lead) ConfirmWith(ctx context.Context, ack txn.TermAck) error {
	others := *l.otherVoters.Load()
	hasMajority := len(others) == 0 || l.completesMajority(ack, others)
	if !hasMajority {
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

// completesMajority reports whether ack and this replica together confirm the Lead.
func (l *Lead) completesMajority(ack txn.TermAck, others []*termPoller) bool {
	if ack.Term != l.term || !oneReportSuffices(others) {
		return false
	}
	fromVoter := slices.ContainsFunc(others, func(p *termPoller) bool { return p.node == ack.Node })
	return fromVoter && l.replica.host.accepts(ack.Node, ack.Run)
}

// reportsNeeded returns how many of the other voters make a majority with the leader.
func reportsNeeded(others []*termPoller) int { return txn.Majority(len(others)+1) - 1 }

func oneReportSuffices(others []*termPoller) bool { return reportsNeeded(others) <= 1 }

// TermAck reports this node's term in a group, for a request to carry to the group's
// leader. It is zero, and confirms nothing, if the node has no replica of the group.
func (h *Host) TermAck(group txn.GroupID) txn.TermAck {
	if r := h.replica(group); r != nil {
		return txn.TermAck{Node: h.self(), Term: r.store.currentTerm(), Run: h.config.Run}
	}
	return txn.TermAck{}
}

// confirmations groups a Lead's waiting reads into numbered rounds. A read may
// join a round only until the first poll for that round is sent.
type confirmations struct {
	otherVoters atomic.Pointer[[]*termPoller] // replaced while roundsMu is held

	roundsMu    sync.Mutex
	rounds      []chan struct{}        // not yet confirmed, oldest first
	latestRound uint64                 // the number of the last of rounds
	joinable    bool                   // the last of rounds is still open
	reported    map[*termPoller]uint64 // the latest round that each voter has confirmed
	// Where one report suffices, only the quickest voter is polled. If a round
	// then waits for hedgeDelay, the hedge timer polls them all.
	quickest *termPoller
	hedge    *time.Timer
}

// startConfirming prepares a new Lead for Confirm.
func (l *Lead) startConfirming(voters []txn.Member) {
	l.hedge = time.AfterFunc(time.Hour, l.pollAll)
	l.hedge.Stop()
	l.setVoters(voters)
}

// setVoters names the members whose terms confirm the Lead from now on.
func (l *Lead) setVoters(voters []txn.Member) {
	var others []*termPoller
	for _, m := range voters {
		if m != l.replica.self {
			others = append(others, l.replica.host.termPoller(m.Node))
		}
	}
	l.roundsMu.Lock()
	l.otherVoters.Store(&others)
	l.reported = make(map[*termPoller]uint64)
	l.roundsMu.Unlock()
	l.pollAll()
}

// joinRound returns a channel that is closed when the open round is confirmed. It
// opens a round if none is open.
func (l *Lead) joinRound() <-chan struct{} {
	l.roundsMu.Lock()
	if l.joinable {
		round := l.rounds[len(l.rounds)-1]
		l.roundsMu.Unlock()
		return round
	}
	round := make(chan struct{})
	l.rounds = append(l.rounds, round)
	l.latestRound++
	l.joinable = true
	quickest := l.quickest
	if quickest != nil && len(l.rounds) == 1 {
		l.hedge.Reset(hedgeDelay)
	}
	l.roundsMu.Unlock()

	if quickest != nil {
		quickest.request(l)
	} else {
		l.pollAll()
	}
	return round
}

// pollAll turns to every voter, until one of them has confirmed a round.
func (l *Lead) pollAll() {
	l.roundsMu.Lock()
	l.quickest = nil
	l.endConfirmedRoundsLocked() // in case no other voter is left
	l.roundsMu.Unlock()
	for _, p := range *l.otherVoters.Load() {
		p.request(l)
	}
}

// closeRound returns the number of the last round that a poll sent from now on
// can confirm, or zero if no round is waiting.
func (c *confirmations) closeRound() uint64 {
	c.roundsMu.Lock()
	defer c.roundsMu.Unlock()
	c.joinable = false
	if len(c.rounds) == 0 {
		return 0
	}
	return c.latestRound
}

// countReport notes that a voter was in the Lead's term after a round was closed.
func (c *confirmations) countReport(from *termPoller, round uint64) {
	c.roundsMu.Lock()
	defer c.roundsMu.Unlock()
	others := *c.otherVoters.Load()
	if !slices.Contains(others, from) {
		return
	}
	c.reported[from] = round
	ended := c.endConfirmedRoundsLocked()
	if ended && oneReportSuffices(others) {
		c.quickest = from
	}
}

// endConfirmedRoundsLocked releases the reads of each round that a majority has
// confirmed, and reports whether there was such a round.
func (c *confirmations) endConfirmedRoundsLocked() (ended bool) {
	for len(c.rounds) > 0 && c.oldestIsConfirmedLocked() {
		close(c.rounds[0])
		c.rounds = c.rounds[1:]
		ended = true
		c.hedge.Stop()
		if len(c.rounds) > 0 {
			c.hedge.Reset(hedgeDelay)
		} else {
			c.joinable = false
		}
	}
	return ended
}

func (c *confirmations) oldestIsConfirmedLocked() bool {
	oldest := c.latestRound + 1 - uint64(len(c.rounds))
	reports := 0
	for _, round := range c.reported {
		if round >= oldest {
			reports++
		}
	}
	return reports >= reportsNeeded(*c.otherVoters.Load())
}

// termPoller asks one other node for its terms, for all of this node's Leads at once.
type termPoller struct {
	host *Host
	node txn.NodeID
	peer rpc.Caller
	wake chan struct{}

	mu      sync.Mutex
	waiting map[*Lead]struct{}
}

// termPoller returns the poller of a node, which it starts on first use.
func (h *Host) termPoller(node txn.NodeID) *termPoller {
	h.mu.Lock()
	defer h.mu.Unlock()
	p := h.termPollers[node]
	if p == nil {
		p = &termPoller{host: h, node: node, peer: h.config.Peers.To(node, 0), wake: make(chan struct{}, 1), waiting: make(map[*Lead]struct{})}
		h.termPollers[node] = p
		h.tasks.Go(func() { p.run(h.tasks.Context()) })
	}
	return p
}

// request puts the Lead's group in the next poll.
func (p *termPoller) request(l *Lead) {
	p.mu.Lock()
	p.waiting[l] = struct{}{}
	p.mu.Unlock()
	tasks.Signal(p.wake)
}

func (p *termPoller) run(ctx context.Context) {
	for {
		select {
		case <-p.wake:
		case <-ctx.Done():
			return
		}
		runtime.Gosched() // lets the reads that are ready to run join the round
		allConfirmed := p.poll(ctx)
		if !allConfirmed {
			tasks.Sleep(ctx, repollPause)
		}
	}
}

// poll closes the round of each waiting Lead, and only then asks for the terms.
func (p *termPoller) poll(ctx context.Context) (allConfirmed bool) {
	var leads []*Lead
	var rounds []uint64
	req := termsRequest{Runs: p.host.runs(p.node)}
	p.mu.Lock()
	for l := range p.waiting {
		round := l.closeRound()
		if round != 0 && l.ctx.Err() == nil {
			leads = append(leads, l)
			rounds = append(rounds, round)
			req.Groups = append(req.Groups, l.Group())
		}
	}
	clear(p.waiting)
	p.mu.Unlock()
	if len(leads) == 0 {
		return true
	}

	reply, err := termsMethod.Call(ctx, p.peer, &req)
	answered := err == nil && len(reply.Terms) == len(leads)
	allConfirmed = true
	for i, l := range leads {
		if answered && reply.Terms[i] == l.term {
			l.countReport(p, rounds[i])
			continue
		}
		allConfirmed = false
		if slices.Contains(*l.otherVoters.Load(), p) {
			p.request(l)
		}
	}
	return allConfirmed
}

// serveTerms answers a poll. The term of a group that has no replica here is zero.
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
