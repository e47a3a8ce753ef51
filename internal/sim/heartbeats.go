package sim

import (
	"bytes"

	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

const (
	// RaftAppend is the method of Raft's appends and heartbeats.
	RaftAppend rpc.MethodID = 49
	// heartbeatBytes is more than an append without entries takes.
	heartbeatBytes = 96
	keptReplies    = 1024
)

// heartbeatReplies holds the latest replies to a process's heartbeats. While the
// process is frozen or stranded, a heartbeat is answered with the stored reply to
// an identical request. That tells the leader nothing false about a log. It only
// makes a follower that is out of reach seem to be there still.
type heartbeatReplies struct {
	newer, older map[heartbeat][]byte
}

type heartbeat struct {
	to    txn.NodeID
	group txn.GroupID
	body  string
}

// asHeartbeat returns the key of a request that is a heartbeat. The key names the
// follower, and not a node that may relay the request.
func asHeartbeat(req rpc.Request) (heartbeat, bool) {
	if req.Method != RaftAppend || len(req.Body) > heartbeatBytes {
		return heartbeat{}, false
	}
	return heartbeat{req.To, req.Group, string(req.Body)}, true
}

// recordHeartbeat stores the reply to a request, if the request is a heartbeat.
func (p *process) recordHeartbeat(req rpc.Request, reply []byte) {
	key, ok := asHeartbeat(req)
	if !ok {
		return
	}
	p.host.cluster.locked(func() {
		replies := &p.heartbeats
		if replies.newer == nil || len(replies.newer) >= keptReplies {
			replies.older = replies.newer
			replies.newer = make(map[heartbeat][]byte)
		}
		replies.newer[key] = bytes.Clone(reply)
	})
}

// replayHeartbeat returns the stored reply to a heartbeat, if the process is
// frozen or stranded.
func (p *process) replayHeartbeat(req rpc.Request) (reply []byte, found bool) {
	key, ok := asHeartbeat(req)
	if !ok {
		return nil, false
	}
	p.host.cluster.locked(func() {
		if !p.stranded && !p.frozen.isShut() {
			return
		}
		reply, found = p.heartbeats.newer[key]
		if !found {
			reply, found = p.heartbeats.older[key]
		}
	})
	return bytes.Clone(reply), found
}
