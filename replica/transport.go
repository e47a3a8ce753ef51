package replica

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// This file is the sending half of raft's Transport. Raft's requests name no
// cluster, group or target, so they travel under an rpc.Header that does.

var (
	_ raft.Transport   = (*instance)(nil)
	_ raft.WithPreVote = (*instance)(nil) // without which raft silently drops pre-vote
)

const resendPause = 25 * time.Millisecond

var errNotLeading = errors.New("this replica no longer leads that one")

func (in *instance) Consumer() <-chan raft.RPC { return in.inbox }

func (in *instance) LocalAddr() raft.ServerAddress {
	return raft.ServerAddress(serverID(in.replica.self))
}

func (in *instance) EncodePeer(_ raft.ServerID, address raft.ServerAddress) []byte {
	return []byte(address)
}

func (in *instance) DecodePeer(b []byte) raft.ServerAddress { return raft.ServerAddress(b) }

// SetHeartbeatHandler declines the fast path, which races with raft's main loop
// and can make logs diverge.
func (in *instance) SetHeartbeatHandler(func(raft.RPC)) {}

// AppendEntriesPipeline declines pipelining, which a rejected append can wedge.
func (in *instance) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

func (in *instance) peer(node txn.NodeID) rpc.Caller {
	return in.replica.host.config.Peers.To(node, in.replica.group)
}

func (in *instance) ends(to txn.Member) ends {
	return ends{From: in.replica.self.Since, To: to.Since, Runs: in.replica.host.runs(to.Node)}
}

// retry repeats send for as long as this replica leads in term, and the follower is
// a member. If raft saw the failures, it would back off until a returning follower
// waited 10 seconds.
func (in *instance) retry(to txn.Member, term Term, send func() error) error {
	<-in.started
	for in.leadsIn(term) {
		if !in.muted() {
			if err := send(); err == nil {
				return nil
			}
		}
		tasks.Sleep(in.ctx, resendPause)
		if !in.includes(to) {
			break
		}
	}
	return errNotLeading
}

func (in *instance) AppendEntries(id raft.ServerID, _ raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	to := parseMember(id)
	if in.removes(args.Entries, to) {
		return errNotLeading
	}
	if err := in.holdBackLearner(to, args); err != nil {
		return err
	}
	req := appendRequest{Term: Term(args.Term), PrevIndex: Index(args.PrevLogEntry), PrevTerm: Term(args.PrevLogTerm)}
	// Raft bounds a request by its entries, not their bytes, so cut it further.
	rest := args.Entries
	for {
		var chunk []*raft.Log
		chunk, rest = txn.Chunk(rest, func(log *raft.Log) int { return len(log.Data) })
		req.Entries = make([]logRecord, len(chunk))
		for i, log := range chunk {
			req.Entries[i] = fromRaft(log)
		}
		// A follower commits up to the end of its own log, which may diverge
		// beyond the part that this request checks.
		req.Commit = min(Index(args.LeaderCommitIndex), req.lastIndex())
		reply, spare, err := in.sendAppend(to, &req)
		if err != nil {
			return err
		}
		if spare && len(chunk) == len(args.Entries) {
			in.replica.host.periods.awaitNext(in.ctx, restPeriod)
		}
		if !reply.Success || len(rest) == 0 {
			*resp = raft.AppendEntriesResponse{Term: uint64(reply.Term), LastLog: uint64(reply.LastIndex), Success: reply.Success, NoRetryBackoff: true}
			return nil
		}
		last := req.Entries[len(chunk)-1]
		req.PrevIndex, req.PrevTerm = last.Index, last.Term
	}
}

// sendAppend sends one request, unless it would tell the follower nothing. It also
// reports whether a majority had the entries before this follower did.
func (in *instance) sendAppend(to txn.Member, req *appendRequest) (reply *appendReply, spare bool, err error) {
	if req.heartbeat() {
		// Raft has a goroutine for these alone, so waiting holds up no entry.
		in.replica.host.periods.awaitNext(in.ctx, heartbeatPeriod)
	}
	redundant := false
	in.withFollower(to, req.Term, func(f *follower) { redundant = f.redundant(req) })
	if redundant {
		return &appendReply{Term: req.Term, LastIndex: req.PrevIndex, Success: true}, false, nil
	}
	err = in.retry(to, req.Term, func() (err error) {
		req.Ends = in.ends(to) // The follower may have restarted since the last attempt.
		reply, err = appendMethod.Call(in.ctx, in.peer(to.Node), req)
		return err
	})
	if err != nil {
		return nil, false, err
	}
	if len(req.Entries) > 0 {
		// With this reply raft may count a majority that includes the leader: see logstore.go.
		if err := in.replica.store.awaitSync(in.ctx); err != nil {
			return nil, false, err
		}
	}
	if reply.Success {
		// In this order, or two followers that answer together could both rest.
		spare = in.spare(to, req)
		in.withFollower(to, req.Term, func(f *follower) { f.accepted(req) })
	}
	return reply, spare, nil
}

func (in *instance) RequestVote(id raft.ServerID, _ raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	reply, err := in.sendVote(id, &voteRequest{
		Term: Term(args.Term), LastIndex: Index(args.LastLogIndex), LastTerm: Term(args.LastLogTerm), Transfer: args.LeadershipTransfer,
	})
	if err == nil {
		resp.Term, resp.Granted = uint64(reply.Term), reply.Granted
	}
	return err
}

func (in *instance) RequestPreVote(id raft.ServerID, _ raft.ServerAddress, args *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	reply, err := in.sendVote(id, &voteRequest{
		Term: Term(args.Term), LastIndex: Index(args.LastLogIndex), LastTerm: Term(args.LastLogTerm), Trial: true,
	})
	if err == nil {
		resp.Term, resp.Granted = uint64(reply.Term), reply.Granted
	}
	return err
}

// sendVote keeps trying for one election, so that a voter which is just
// starting does not cost a whole timeout.
func (in *instance) sendVote(id raft.ServerID, req *voteRequest) (*voteReply, error) {
	ctx, cancel := context.WithTimeout(in.ctx, 2*electionTimeout)
	defer cancel()
	<-in.started
	if in.replica.quarantined.Load() {
		return nil, errQuarantined
	}
	to := parseMember(id)
	for {
		req.Ends = in.ends(to)
		reply, err := voteMethod.Call(ctx, in.peer(to.Node), req)
		if err == nil {
			return reply, nil
		}
		live := tasks.Sleep(ctx, resendPause)
		if !live || in.raft.State() != raft.Candidate {
			return nil, err
		}
	}
}

// TimeoutNow is for raft's own transfer of leadership, which handover.go replaces.
func (in *instance) TimeoutNow(raft.ServerID, raft.ServerAddress, *raft.TimeoutNowRequest, *raft.TimeoutNowResponse) error {
	return errors.ErrUnsupported
}
