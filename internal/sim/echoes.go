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
	keptEchoes     = 1024
)

// echoes holds the latest replies to a process's heartbeats. Giving one again,
// to the very same request, tells the leader nothing false about a log: only
// that a follower, which it has long lost, is still there.
type echoes struct {
	newer, older map[heartbeat][]byte
}

type heartbeat struct {
	to    txn.NodeID
	group txn.GroupID
	body  string
}

// asHeartbeat names the follower, and not the node that may relay to it.
func asHeartbeat(req rpc.Request) (heartbeat, bool) {
	if req.Method != RaftAppend || len(req.Body) > heartbeatBytes {
		return heartbeat{}, false
	}
	return heartbeat{req.To, req.Group, string(req.Body)}, true
}

func (p *process) remember(req rpc.Request, reply []byte) {
	if key, ok := asHeartbeat(req); ok {
		p.host.cluster.locked(func() {
			e := &p.echoes
			if e.newer == nil || len(e.newer) >= keptEchoes {
				e.newer, e.older = make(map[heartbeat][]byte), e.newer
			}
			e.newer[key] = bytes.Clone(reply)
		})
	}
}

func (p *process) echo(req rpc.Request) (reply []byte, found bool) {
	if key, ok := asHeartbeat(req); ok {
		p.host.cluster.locked(func() {
			if !p.stranded && !p.frozen.isShut() {
				return
			}
			if reply, found = p.echoes.newer[key]; !found {
				reply, found = p.echoes.older[key]
			}
		})
	}
	return bytes.Clone(reply), found
}
