package replica

import (
	"context"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// A leader hands over in three steps. It stops proposing, waits until its successor
// has the whole log, and tells the successor to start an election.
//
// Raft's own LeadershipTransfer is never used. It drops entries while it runs, and it
// can run for ever: a second attempt at a follower that does not answer blocks on a
// channel that the first attempt left full, even after a shutdown.

// handOverPoll is how often a leader checks how far its handover has come.
const handOverPoll = 2 * time.Millisecond

// handOver ends the Lead, and has the lead passed to successor.
func (r *Replica) handOver(successor txn.NodeID) {
	if l, err := r.serving(); err == nil {
		l.successor.Store(uint32(successor))
		l.end()
	}
}

// transfer passes the lead on after the Lead has ended. It returns when this node no
// longer leads, or when the successor has had its time.
func (l *Lead) transfer(ctx context.Context, successor txn.NodeID) {
	in := l.instance
	to, votes := txn.MemberOn(in.members().Voters, successor)
	if !votes {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, 2*electionTimeout)
	defer cancel()
	told := false
	for ctx.Err() == nil && in.leadsIn(l.term) {
		pause := handOverPoll
		// The Lead's last entry may not have reached the log yet.
		if !told && l.awaited.Load() == 0 && in.hasWholeLog(to, l.term) {
			_, err := timeoutNowMethod.Call(ctx, in.peer(to.Node), &timeoutNowRequest{Ends: in.ends(to), Term: l.term})
			told = err == nil
			if !told {
				pause = resendPause
			}
		}
		tasks.Sleep(ctx, pause)
	}
}
