package replica

import (
	"math"
	"slices"
	"time"

	"github.com/kvd-db/kvd/txn"
)

const (
	// heartbeatPeriod is how often the heartbeats of all groups go out, together.
	heartbeatPeriod = electionTimeout / 4
	// restPeriod is how often a follower that no commit waits for is sent entries.
	restPeriod = 40 * time.Millisecond
	// maxEntries is the most entries that raft puts in one request.
	maxEntries = 32
	// remindPeriod is how often an idle follower is told the commit index
	// again, in case it has restarted.
	remindPeriod = 2 * time.Second
	// holdPeriod is how long a silent follower keeps the log from being cut.
	holdPeriod = 5 * time.Second
	// closeEnough is how many entries a follower may lag and still take over.
	closeEnough = 64
)

// follower is what a leader knows of another replica, in one term.
type follower struct {
	term    Term
	heard   time.Time // when it last accepted a request
	told    time.Time // when it last accepted a request other than a heartbeat
	matched Index     // it has, or is being sent a snapshot of, the log up to here
	commit  Index     // it has been told that this much is committed
}

// withFollower runs fn on a node's record for the term.
func (in *instance) withFollower(node txn.Member, term Term, fn func(*follower)) {
	in.mu.Lock()
	defer in.mu.Unlock()
	f := in.followers[node]
	if f == nil || f.term < term {
		f = &follower{term: term}
		in.followers[node] = f
	}
	if f.term == term {
		fn(f)
	}
}

func (req *appendRequest) heartbeat() bool { return req.PrevIndex == 0 && len(req.Entries) == 0 }

// lastIndex is how far the log of a follower that accepts req matches the leader's.
func (req *appendRequest) lastIndex() Index { return req.PrevIndex + Index(len(req.Entries)) }

// redundant reports whether req would tell the follower nothing. Raft sends
// heartbeats and empty appends to each follower of each group, which is most
// of what an idle node would do.
func (f *follower) redundant(req *appendRequest) bool {
	if req.heartbeat() {
		return time.Since(f.heard) < heartbeatPeriod/2
	}
	nothingNew := len(req.Entries) == 0 && req.PrevIndex == f.matched && req.Commit <= f.commit
	inTouch := time.Since(f.heard) < 2*heartbeatPeriod && time.Since(f.told) < remindPeriod
	return nothingNew && inTouch
}

func (f *follower) accepted(req *appendRequest) {
	f.heard = time.Now()
	if !req.heartbeat() {
		f.told = f.heard
	}
	f.matched = max(f.matched, req.lastIndex())
	f.commit = max(f.commit, req.Commit)
}

// spare reports whether a majority had a request's entries before node did. Such
// a follower rests for restPeriod, and then stores many entries with one sync. If a
// quicker follower fails, one commit waits for that period to end.
func (in *instance) spare(node txn.Member, req *appendRequest) bool {
	if len(req.Entries) == 0 || len(req.Entries) == maxEntries {
		return false
	}
	voters := in.members().Voters
	have := 1 // the leader
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, voter := range voters {
		f := in.followers[voter]
		hasEntries := f != nil && f.term == req.Term && f.matched >= req.lastIndex()
		if hasEntries && voter != node {
			have++
		}
	}
	return have >= txn.Majority(len(voters))
}

// neededIndex returns the index up to which every live follower has the log.
func (in *instance) neededIndex() Index {
	in.mu.Lock()
	defer in.mu.Unlock()
	needed := Index(math.MaxUint64)
	for _, f := range in.followers {
		if f.matched > 0 && time.Since(f.heard) < holdPeriod {
			needed = min(needed, f.matched)
		}
	}
	return needed
}

// keepsUp reports whether a member has answered lately, and lacks little.
func (in *instance) keepsUp(m txn.Member) (ok bool) {
	r := in.replica
	_, last := r.store.bounds()
	in.withFollower(m, r.store.currentTerm(), func(f *follower) {
		ok = time.Since(f.heard) < electionTimeout && f.commit > 0 && f.commit+closeEnough >= last
	})
	return ok
}

// hasWholeLog reports whether a member has stored every entry that the leader has.
func (in *instance) hasWholeLog(m txn.Member, term Term) (ok bool) {
	_, last := in.replica.store.bounds()
	in.withFollower(m, term, func(f *follower) { ok = f.commit > 0 && f.matched >= last })
	return ok
}

// canLead reports whether node is another voter that is fit and keeping up.
func (in *instance) canLead(node txn.NodeID) bool {
	m, votes := txn.MemberOn(in.members().Voters, node)
	return votes && m != in.replica.self && in.keepsUp(m) && in.replica.host.config.Fit(node)
}

// bestFollower picks a successor, or zero. Different groups pick different nodes.
func (in *instance) bestFollower() txn.NodeID {
	candidates := slices.DeleteFunc(txn.NodesOf(in.members().Voters), func(node txn.NodeID) bool { return !in.canLead(node) })
	switch preferred := txn.NodeID(in.replica.preferred.Load()); {
	case len(candidates) == 0:
		return 0
	case slices.Contains(candidates, preferred):
		return preferred
	default:
		return candidates[int(in.replica.group)%len(candidates)]
	}
}
