package replica

import (
	"time"

	"github.com/kvd-db/kvd/txn"
)

// Entries counts the entries that this node has proposed.
func (h *Host) Entries() (n uint64) {
	h.mu.RLock()
	defer h.mu.RUnlock()
	for _, r := range h.replicas {
		n += r.serial.Load()
	}
	return n + h.erasedEntries
}

// Copied returns how many bytes of snapshots the group's leader has sent in the
// transfers that are running.
func (h *Host) Copied(group txn.GroupID) int64 {
	if r := h.replica(group); r != nil {
		return r.copied.Load()
	}
	return 0
}

// HashTime returns how long this node's replicas have spent on hashes.
func (h *Host) HashTime() time.Duration { return time.Duration(h.hashTime.Load()) }

// Elections counts the times that this node has begun to serve a group as its leader.
func (h *Host) Elections() uint64 { return h.elections.Load() }

// Lag returns, for each node that follows this one, the most entries that it
// lacks in any group. A node that has not answered in this term lacks them all.
func (h *Host) Lag() map[txn.NodeID]Index {
	lag := make(map[txn.NodeID]Index)
	for _, r := range h.all() {
		l, err := r.serving()
		if err != nil {
			continue
		}
		_, last := r.store.bounds()
		l.instance.mu.Lock()
		for node, f := range l.instance.followers {
			if f.term == l.term {
				lag[node.Node] = max(lag[node.Node], last-min(last, f.matched))
			}
		}
		l.instance.mu.Unlock()
	}
	return lag
}
