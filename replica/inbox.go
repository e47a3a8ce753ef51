package replica

import (
	"context"

	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// This file is the receiving half of raft's Transport.

// sender returns who sent a request, unless the request is for a member that this
// node was before, or is yet to be. It also refuses a run that may be a copy.
func (r *Replica) sender(node txn.NodeID, e ends) (txn.Member, error) {
	if e.To != r.self.Since {
		return txn.Member{}, txn.NotSent.Errorf("node %d is another member of group %d", r.self.Node, r.group)
	}
	return txn.Member{Node: node, Since: e.From}, r.host.checkRuns(node, e.Runs)
}

func header(from txn.Member) raft.RPCHeader {
	id := []byte(serverID(from))
	return raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: id, Addr: id}
}

// deliver hands raft a request and returns its response, which is an R. A response
// may vouch for entries, so it waits until they are durable: see logstore.go.
func deliver[R any](ctx context.Context, in *instance, command raft.WithRPCHeader) (*R, error) {
	response := make(chan raft.RPCResponse, 1)
	inbox := in.inbox
	for {
		select {
		case inbox <- raft.RPC{Command: command, RespChan: response}:
			inbox = nil // The request is sent only once.
		case r := <-response:
			reply, ok := r.Response.(*R)
			if !ok || r.Error != nil || in.ctx.Err() != nil {
				return nil, txn.NoReply.Errorf("raft did not take the request: %v", r.Error)
			}
			return reply, in.replica.store.awaitSync(in.ctx)
		case <-in.ctx.Done():
			return nil, txn.NoReply.Errorf("the replica is stopping")
		case <-ctx.Done():
			return nil, txn.NoReply.Errorf("the request was cancelled")
		}
	}
}

func (r *Replica) serveAppend(ctx context.Context, node txn.NodeID, req *appendRequest) (*appendReply, error) {
	from, err := r.sender(node, req.Ends)
	if err != nil {
		return nil, err
	}
	if r.asksForRefill(req) {
		// The leader takes this for an empty log, and sends a snapshot.
		return &appendReply{Term: r.store.currentTerm()}, nil
	}
	in := r.instance.Load()
	args := &raft.AppendEntriesRequest{
		RPCHeader: header(from), Term: uint64(req.Term),
		PrevLogEntry: uint64(req.PrevIndex), PrevLogTerm: uint64(req.PrevTerm), LeaderCommitIndex: uint64(req.Commit),
	}
	// What the snapshot covers is committed, and so agrees with any leader that
	// raft will listen to. Raft would look for it in the log and reject the
	// request, and the leader would answer with snapshots for ever.
	covered := r.store.latestSnapshot().Index
	if req.PrevIndex <= covered {
		args.PrevLogEntry, args.PrevLogTerm = 0, 0
	}
	for i, record := range req.Entries {
		index := req.PrevIndex + 1 + Index(i)
		if err := record.check(index); err != nil {
			return nil, txn.Invalid.Errorf("entry %d is refused: %v", index, err)
		}
		if record.Index > covered {
			args.Entries = append(args.Entries, record.toRaft())
		}
	}
	resp, err := deliver[raft.AppendEntriesResponse](ctx, in, args)
	if err != nil {
		return nil, err
	}
	return &appendReply{Term: Term(resp.Term), LastIndex: Index(resp.LastLog), Success: resp.Success}, nil
}

// candidate introduces a candidate to raft as one of the voters that it knows.
// Raft refuses any other, so a replica that has missed a change of members could
// never elect the newcomer that alone has the whole log. The vote itself goes
// to the address.
func (in *instance) candidate(from txn.Member) raft.RPCHeader {
	h := header(from)
	if voters := in.members().Voters; len(voters) > 0 {
		h.ID = []byte(serverID(voters[0]))
	}
	return h
}

func (r *Replica) serveVote(ctx context.Context, node txn.NodeID, req *voteRequest) (*voteReply, error) {
	from, err := r.sender(node, req.Ends)
	if err != nil {
		return nil, err
	}
	in := r.instance.Load()
	if req.Trial {
		resp, err := deliver[raft.RequestPreVoteResponse](ctx, in, &raft.RequestPreVoteRequest{
			RPCHeader: in.candidate(from), Term: uint64(req.Term), LastLogIndex: uint64(req.LastIndex), LastLogTerm: uint64(req.LastTerm),
		})
		if err != nil {
			return nil, err
		}
		return &voteReply{Term: Term(resp.Term), Granted: resp.Granted}, nil
	}
	resp, err := deliver[raft.RequestVoteResponse](ctx, in, &raft.RequestVoteRequest{
		RPCHeader: in.candidate(from), Term: uint64(req.Term), LastLogIndex: uint64(req.LastIndex), LastLogTerm: uint64(req.LastTerm),
		LeadershipTransfer: req.Transfer,
	})
	if err != nil {
		return nil, err
	}
	return &voteReply{Term: Term(resp.Term), Granted: resp.Granted}, nil
}

func (r *Replica) serveTimeoutNow(ctx context.Context, node txn.NodeID, req *timeoutNowRequest) (*rpc.Empty, error) {
	from, err := r.sender(node, req.Ends)
	if err != nil {
		return nil, err
	}
	if r.quarantined.Load() {
		return nil, errQuarantined
	}
	// Raft's own request has no term, so a late copy would depose a later leader.
	in := r.instance.Load()
	if req.Term != r.store.currentTerm() || in.raft.State() != raft.Follower {
		return nil, txn.NotSent.Errorf("the request to take over is stale")
	}
	return nil, in.campaign(ctx, from)
}
