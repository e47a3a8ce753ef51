package cli_test

import (
	"context"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	// The test cache sees only what is imported, and not what TestMain builds.
	_ "github.com/kvd-db/kvd/internal/daemon"
	"github.com/kvd-db/kvd/internal/race"
)

// binaries is the directory of the commands, which TestMain builds unless it is given.
var binaries = flag.String("binaries", "", "test the kvd and kvctl in this directory")

func TestMain(m *testing.M) {
	code, err := buildAndRun(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func buildAndRun(m *testing.M) (_ int, err error) {
	// These tests mostly wait for elections, so more can run than there are cores.
	if err := flag.Set("test.parallel", "4"); err != nil {
		return 0, err
	}
	if err := os.Setenv("GORACE", "halt_on_error=1 atexit_sleep_ms=0"); err != nil {
		return 0, err
	}
	flag.Parse()
	if *binaries != "" {
		return m.Run(), nil
	}
	if *binaries, err = os.MkdirTemp("", "kvd-cli-"); err != nil {
		return 0, err
	}
	defer func() { _ = os.RemoveAll(*binaries) }()
	build := exec.CommandContext(context.Background(), "go", "build", race.Flag(), "-buildvcs=false", "-o", *binaries, "../../cmd/kvd", "../../cmd/kvctl")
	if out, err := build.CombinedOutput(); err != nil {
		return 0, fmt.Errorf("building the commands: %w\n%s", err, out)
	}
	return m.Run(), nil
}

// listSources makes go test's cache of results depend on the sources of the commands.
// The cache notes only what is read while a test runs, so TestMain cannot do this.
var listSources = sync.OnceValue(func() error {
	keepWalking := func(_ string, _ fs.DirEntry, err error) error { return err }
	for _, dir := range []string{"../../cmd", "../../internal"} {
		if err := filepath.WalkDir(dir, keepWalking); err != nil {
			return err
		}
	}
	return nil
})

// binary returns the path of a built command.
func binary(t *testing.T, name string) string {
	t.Helper()
	check(t, listSources())
	return filepath.Join(*binaries, name)
}
