package jepsen_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	// The test cache sees only what is imported, and not what the test builds.
	_ "github.com/kvd-db/kvd/internal/daemon"
	"github.com/kvd-db/kvd/internal/race"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/test/jepsen"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/test/jepsen/workload"
	"github.com/kvd-db/kvd/txn"
)

var realRate = race.Pick(360, 120)

func TestProcesses(t *testing.T) {
	binary := filepath.Join(t.TempDir(), "testnode")
	if out, err := exec.CommandContext(t.Context(), "go", "build", race.Flag(), "-tags=kvd_invariants", "-buildvcs=false", "-o", binary, "./cmd/testnode").CombinedOutput(); err != nil {
		t.Fatalf("building testnode: %v\n%s", err, out)
	}
	t.Setenv("GORACE", "atexit_sleep_ms=0")
	for _, store := range []storage.RaftStore{storage.SharedRaftStore, storage.BoltRaftStore} {
		t.Run("faults/"+string(store), func(t *testing.T) {
			t.Parallel()
			testFaults(t, jepsen.Host{Binary: binary, Dir: t.TempDir()}, store)
		})
	}
	t.Run("journey", func(t *testing.T) {
		t.Parallel()
		config := jepsen.Journey(1, race.Pick(8, 3), realRate/3)
		expectValid(t, launch(t, jepsen.Host{Binary: binary, Dir: t.TempDir()}, config), config)
	})
}

func launch(t *testing.T, host jepsen.Host, config jepsen.Config) *jepsen.Processes {
	cluster, err := jepsen.Launch(t.Context(), host, config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(cluster.Close)
	return cluster
}

func testFaults(t *testing.T, host jepsen.Host, store storage.RaftStore) {
	config := jepsen.Config{
		Seed: 1, Duration: 10 * time.Second, Nodes: 3, Replicas: 3, Shards: 4, Coordinators: 2, Tuning: jepsen.FastTuning(),
		RaftStore: store, Rate: realRate, Workloads: workload.Names(), EveryFault: true,
		Faults: append(nemesis.Kinds(), jepsen.Split, jepsen.Merge, jepsen.Wipe, jepsen.Readdress, jepsen.Failpoint),
	}
	cluster := launch(t, host, config)
	expectValid(t, cluster, config)

	// The verdict on the nodes can be bad too.
	if err := cluster.Kill(1); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(host.Dir, "node2.log"), []byte("serving\npanic: planted\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"node 1 has exited", "panic: planted"} {
		if err := cluster.Health([]txn.NodeID{1}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Health() = %v, want %q", err, want)
		}
	}
}
