package replica

import "github.com/kvd-db/kvd/txn"

// A copy of a data directory has the node's id and its members, and may have
// forgotten their promises. Only its run tells it apart, so whatever counts towards
// a majority passes only between two runs that have accepted each other.

func (h *Host) runs(to txn.NodeID) runs { return runs{From: h.config.Run, To: h.config.RunOf(to)} }

// accepts reports whether a run may speak for a node.
func (h *Host) accepts(node txn.NodeID, run txn.RunID) bool {
	return run == 0 || run == h.config.RunOf(node)
}

func (h *Host) checkRuns(from txn.NodeID, r runs) error {
	if !h.accepts(from, r.From) || r.From != 0 && r.To != h.config.Run {
		return txn.NotSent.Errorf("nodes %d and %d have not accepted each other's runs", from, h.self())
	}
	return nil
}
