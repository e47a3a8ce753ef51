package replica

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// A group's leader changes its members one at a time:
//
//  1. A newcomer is added without a vote, and is sent a snapshot.
//  2. It gets its vote once it has caught up.
//  3. Only then does anybody leave. A leader that must leave hands over first.
//
// Each step follows an entry that holds the request's Order, and a lower order
// is refused from then on. So a late request cannot undo a newer request.

// reconfiguration is what one step asks of raft. Without a change, the step is to
// hand the lead over to the member.
type reconfiguration struct {
	member txn.Member
	change func(r *raft.Raft, id raft.ServerID)
	passed failpoint.Point
}

func addition(m txn.Member) *reconfiguration {
	add := func(r *raft.Raft, id raft.ServerID) { r.AddNonvoter(id, raft.ServerAddress(id), 0, electionTimeout) }
	return &reconfiguration{m, add, failpoint.MemberAfterAdd}
}

func promotion(m txn.Member) *reconfiguration {
	promote := func(r *raft.Raft, id raft.ServerID) { r.AddVoter(id, raft.ServerAddress(id), 0, electionTimeout) }
	return &reconfiguration{m, promote, failpoint.MemberAfterPromote}
}

func removal(m txn.Member) *reconfiguration {
	remove := func(r *raft.Raft, id raft.ServerID) { r.RemoveServer(id, 0, electionTimeout) }
	return &reconfiguration{m, remove, failpoint.MemberAfterRemove}
}

func (r *Replica) serveReconfigure(ctx context.Context, _ txn.NodeID, want *Placement) (*Progress, error) {
	if err := r.reconfiguring.LockContext(ctx); err != nil {
		return nil, txn.NoReply.Errorf("the request was cancelled")
	}
	defer r.reconfiguring.Unlock()
	l, err := r.serving()
	if err != nil {
		return nil, err
	}
	for changed := false; ; changed = true {
		before := l.instance.members()
		step, done := l.nextStep(before, want.Voters)
		if step == nil && !done && !changed {
			return &Progress{}, nil
		}
		// Once this entry is applied, the latest configuration is committed.
		order := l.enqueue(&Proposal{pace: OwnEntry, flags: entry{Order: want.Order}})
		if _, err := order.Wait(l.ctx); err != nil {
			return nil, l.Err()
		}
		if txn.Version(r.order.Load()) != want.Order {
			return nil, txn.Aborted.Errorf("the group has been given a later placement")
		}
		// A majority of one configuration meets every majority of the next, so
		// confirmations may lag by one step, and never by two: see confirm.go.
		l.setVoters(before.Voters)
		if !before.equal(l.instance.members()) {
			continue
		}
		if step == nil {
			return &Progress{Done: done}, nil
		}
		if err := l.carryOut(step, before); err != nil {
			return nil, err
		}
	}
}

// carryOut takes one step, and returns once the step is in the log. It does not wait
// on raft's future, which a shutdown can strand.
func (l *Lead) carryOut(step *reconfiguration, before Members) error {
	if step.change == nil {
		l.replica.handOver(step.member.Node)
		return l.replica.notLeader()
	}
	step.change(l.instance.raft, serverID(step.member))
	for start := time.Now(); before.equal(l.instance.members()); {
		if !tasks.Sleep(l.ctx, time.Millisecond) || time.Since(start) > 2*electionTimeout {
			l.end() // the change may yet happen, unknown to this Lead
			return l.Err()
		}
	}
	l.replica.logger.Info("changed the members", "step", string(step.passed), "node", step.member.Node)
	l.replica.hit(step.passed)
	return nil
}

// nextStep returns nil if the group is as wanted, or has to wait.
func (l *Lead) nextStep(now Members, want []txn.Member) (step *reconfiguration, done bool) {
	in := l.instance
	for _, m := range now.Learners {
		if !slices.Contains(want, m) {
			return removal(m), false
		}
	}
	for _, m := range want {
		switch {
		case slices.Contains(now.Voters, m):
		case !slices.Contains(now.Learners, m):
			return addition(m), false
		case in.keepsUp(m):
			return promotion(m), false
		}
	}
	if len(now.Learners) > 0 {
		return nil, false
	}
	leaving := slices.DeleteFunc(slices.Clone(now.Voters), func(m txn.Member) bool { return slices.Contains(want, m) })
	for _, m := range leaving {
		if m != l.replica.self && in.survivesWithout(now.Voters, m) {
			return removal(m), false
		}
	}
	if slices.Equal(leaving, []txn.Member{l.replica.self}) {
		if successor := in.bestFollower(); successor != 0 {
			return &reconfiguration{member: txn.Member{Node: successor}}, false
		}
	}
	return nil, len(leaving) == 0
}

// survivesWithout reports whether most of the other voters are keeping up.
func (in *instance) survivesWithout(voters []txn.Member, gone txn.Member) bool {
	up := 0
	for _, m := range voters {
		if m != gone && (m == in.replica.self || in.keepsUp(m)) {
			up++
		}
	}
	return up >= txn.Majority(len(voters)-1)
}

// Members are the replicas of a group.
type Members struct {
	Voters, Learners []txn.Member
}

func (m Members) equal(o Members) bool {
	return slices.Equal(m.Voters, o.Voters) && slices.Equal(m.Learners, o.Learners)
}

// members returns the latest configuration in the log, committed or not.
func (in *instance) members() (m Members) {
	for _, server := range in.raft.GetConfiguration().Configuration().Servers {
		member := parseMember(server.ID)
		if server.Suffrage == raft.Voter {
			m.Voters = append(m.Voters, member)
		} else {
			m.Learners = append(m.Learners, member)
		}
	}
	return m
}

func (in *instance) includes(member txn.Member) bool {
	m := in.members()
	return slices.Contains(m.Voters, member) || slices.Contains(m.Learners, member)
}

// removes reports whether the entries hold the latest configuration, and that
// leaves the member out. Such entries must not be sent to it.
//
// Raft never campaigns outside its latest configuration, committed or not. If the
// entry reached only the voter that it removes and the leader then died, that
// voter would neither stand nor vote for the others' shorter logs, and they would
// still need its vote. The member loses nothing by not knowing: its node erases it.
//
// It reads the entries and not instance.members, because raft starts to send an entry
// before it takes on the configuration in it.
func (in *instance) removes(entries []*raft.Log, member txn.Member) bool {
	latest := in.replica.store.membersIndex.Load()
	for _, log := range entries {
		if log.Index == latest && log.Type == raft.LogConfiguration {
			named := func(s raft.Server) bool { return s.ID == serverID(member) }
			return !slices.ContainsFunc(raft.DecodeConfiguration(log.Data).Servers, named)
		}
	}
	return false
}

var errNothingCommitted = errors.New("the leader has yet to commit an entry of its term")

// holdBackLearner delays entries for a learner until an entry of this term has committed.
//
// A voter may hold an uncommitted entry that promotes the learner, and so need its
// vote. If the learner alone had an entry of a later term when this leader died, it
// would refuse that voter, which would refuse the others' shorter logs in turn.
func (in *instance) holdBackLearner(to txn.Member, args *raft.AppendEntriesRequest) error {
	committed := func() bool {
		l := in.replica.ready.Load()
		return l != nil && l.term == Term(args.Term)
	}
	if len(args.Entries) == 0 || committed() {
		return nil
	}
	return in.retry(to, Term(args.Term), func() error {
		if !committed() && !slices.Contains(in.members().Voters, to) {
			return errNothingCommitted
		}
		return nil
	})
}

// CaughtUp reports whether every member is a voter that is keeping up.
func (l *Lead) CaughtUp() bool {
	m := l.instance.members()
	return len(m.Learners) == 0 && !slices.ContainsFunc(m.Voters, func(v txn.Member) bool { return v != l.replica.self && !l.instance.keepsUp(v) })
}
