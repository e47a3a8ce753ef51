package catalog

import (
	"testing"

	"github.com/kvd-db/kvd/txn"
)

func TestADecisionOutlivesItsRecord(t *testing.T) {
	topology := &Topology{Version: 1}
	decidedAt := make(map[Subject]txn.Version)
	for i := range 3 * maxDecisions {
		subject := NodeSubject(txn.NodeID(i % (2 * maxDecisions)))
		earlier := topology
		topology = topology.Next()
		topology.Decide(subject)
		decidedAt[subject] = topology.Version
		if earlier.DecidedSince(earlier.Version, subject) {
			t.Fatal("deciding changed an earlier version")
		}
	}
	for subject, version := range decidedAt {
		if !topology.DecidedSince(version-1, subject) {
			t.Errorf("the decision on %s at version %d is forgotten", subject, version)
		}
	}
	if len(topology.Decisions) != maxDecisions || topology.DecidedSince(topology.Version-maxDecisions, BoundarySubject(nil)) {
		t.Errorf("%d decisions are kept, those after version %d of %d", len(topology.Decisions), topology.DecisionsAfter, topology.Version)
	}
}
