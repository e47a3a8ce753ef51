package failover_test

import (
	"os/exec"
	"path/filepath"
	"testing"

	// The test cache sees only what is imported, and not what the test builds.
	_ "github.com/kvd-db/kvd/internal/daemon"
	"github.com/kvd-db/kvd/internal/race"
	"github.com/kvd-db/kvd/test/jepsen/failover"
	"github.com/kvd-db/kvd/txn"
)

func TestRollingRestartFailsNoUpdate(t *testing.T) {
	dir := t.TempDir()
	binary := filepath.Join(dir, "kvd")
	if out, err := exec.CommandContext(t.Context(), "go", "build", race.Flag(), "-buildvcs=false", "-o", binary, "../../../cmd/kvd").CombinedOutput(); err != nil {
		t.Fatalf("building kvd: %v\n%s", err, out)
	}
	rig, err := failover.Start(t.Context(), binary, dir)
	if err != nil {
		t.Fatal(err)
	}
	// Each restart waits for commits on every shard, so the load cannot be idle.
	for i := range 2 * failover.Nodes {
		node := txn.NodeID(i%failover.Nodes + 1)
		if _, err := rig.Interrupt(t.Context(), node, failover.Terminate); err != nil {
			t.Errorf("restarting node %d: %v", node, err)
			break
		}
	}
	if tally := rig.Close(); tally.Failed > 0 {
		t.Errorf("%d updates failed and %d committed; the first error: %v", tally.Failed, tally.Committed, tally.FirstError)
	}
}
