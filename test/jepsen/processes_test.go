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
	"github.com/kvd-db/kvd/test/jepsen"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/test/jepsen/workload"
)

var realRate = race.Pick(360, 120)

func TestProcesses(t *testing.T) {
	dir := t.TempDir()
	host := jepsen.Host{Binary: filepath.Join(dir, "testnode"), Dir: dir}
	if out, err := exec.CommandContext(t.Context(), "go", "build", race.Flag(), "-buildvcs=false", "-o", host.Binary, "./cmd/testnode").CombinedOutput(); err != nil {
		t.Fatalf("building testnode: %v\n%s", err, out)
	}
	t.Setenv("GORACE", "atexit_sleep_ms=0")
	config := jepsen.Config{
		Seed: 1, Duration: 10 * time.Second, Nodes: 3, Rate: realRate,
		Workloads: workload.Names(), Faults: nemesis.Kinds(), EveryFault: true,
	}
	cluster, err := jepsen.Launch(t.Context(), host, config)
	if err != nil {
		t.Fatal(err)
	}
	defer cluster.Close()
	expectValid(t, cluster, config)

	// The verdict on the nodes can be bad too.
	if err := cluster.Kill(1); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(dir, "node2.log"), []byte("serving\npanic: planted\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"node 1 has exited", "panic: planted"} {
		if err := cluster.Health(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Health() = %v, want %q", err, want)
		}
	}
}
