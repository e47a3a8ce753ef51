package cli_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/localcluster"
	"github.com/kvd-db/kvd/internal/tasks"
)

// waitTimeout bounds every wait. Only a failing test reaches it.
const waitTimeout = 90 * time.Second

// These are exit codes of kvctl.
const (
	exitUsage       = 2
	exitAborted     = 3
	exitUnavailable = 4
	exitUnknown     = 5
	exitRefused     = 6
)

// result is how a command ended.
type result struct {
	t              *testing.T
	args           []string
	code           int
	stdout, stderr string
}

func (r result) String() string {
	return fmt.Sprintf("%.60q: exit %d\nstdout: %.2000s\nstderr: %.4000s", r.args, r.code, r.stdout, r.stderr)
}

// finishes requires success, and returns the output. It allows text on standard
// error, where a slow job reports its progress.
func (r result) finishes() string {
	r.t.Helper()
	if r.code != 0 {
		r.t.Fatal(r)
	}
	return r.stdout
}

// failedCleanly reports whether a command has said that nothing was applied.
func (r result) failedCleanly() bool { return r.code == exitAborted || r.code == exitUnavailable }

// ok requires success with nothing on standard error, and returns the output
// without its last line break.
func (r result) ok() string {
	r.t.Helper()
	if r.code != 0 || r.stderr != "" {
		r.t.Fatal(r)
	}
	return strings.TrimSuffix(r.stdout, "\n")
}

func (r result) prints(want string) {
	r.t.Helper()
	r.ok()
	if r.stdout != want {
		r.t.Fatalf("want %.2000q from %s", want, r)
	}
}

// fails requires an exit code, and a message that holds each phrase.
func (r result) fails(code int, phrases ...string) {
	r.t.Helper()
	if r.code != code || slices.ContainsFunc(phrases, func(p string) bool { return !strings.Contains(r.stderr, p) }) {
		r.t.Fatalf("want exit %d and %q from %s", code, phrases, r)
	}
}

// user runs commands in one environment.
type user struct {
	t     *testing.T
	env   []string
	stdin io.Reader
}

func (u user) with(env ...string) user {
	u.env = slices.Concat(u.env, env)
	return u
}

func (u user) at(addresses ...string) user {
	return u.with("KVCTL_ENDPOINTS=" + strings.Join(addresses, ","))
}

func (u user) piping(stdin io.Reader) user {
	u.stdin = stdin
	return u
}

// bounded returns a context that ends after waitTimeout, or with the test.
func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), waitTimeout)
	t.Cleanup(cancel)
	return ctx
}

func (u user) command(name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(bounded(u.t), binary(u.t, name), args...)
	inherited := slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "KVD_") || strings.HasPrefix(v, "KVCTL_")
	})
	cmd.Env = append(inherited, u.env...)
	cmd.Stdin = u.stdin
	return cmd
}

func (u user) run(name string, args ...string) result {
	u.t.Helper()
	var stdout, stderr strings.Builder
	cmd := u.command(name, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	err := cmd.Run()
	if cmd.ProcessState == nil {
		u.t.Fatal(err)
	}
	return result{u.t, args, cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

func (u user) kvctl(args ...string) result { return u.run("kvctl", args...) }

// transact runs steps in a transaction and commits it, starting over if an
// election aborts it. It returns the id and what commit printed.
func (u user) transact(steps func(id string) []result) (id, committed string) {
	u.t.Helper()
	eventually(u.t, "a transaction commits", func() bool {
		id = u.kvctl("begin").ok()
		for _, r := range append(steps(id), u.kvctl("commit", id)) {
			if r.failedCleanly() {
				return false
			}
			committed = r.ok()
		}
		return true
	})
	return id, committed
}

type group struct {
	ID, Leader, Locks int
	Start, End        string
	Replicas          []int
}

type status struct {
	Health string
	Nodes  []struct {
		ID      int
		Address string
		Live    bool
	}
	Shards, Coordinators []group
	Catalog              group
}

func (u user) status() (s status) {
	u.t.Helper()
	check(u.t, json.Unmarshal([]byte(u.kvctl("status", "-o", "json").ok()), &s))
	return s
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for ctx := bounded(t); !holds(); {
		if !tasks.Sleep(ctx, 50*time.Millisecond) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// newCluster gives nodes their directories and addresses, and does not start them.
// It returns a user who knows all the addresses.
func newCluster(t *testing.T, nodes int) (*localcluster.Cluster, user) {
	t.Helper()
	return layOut(t, localcluster.Config{Nodes: nodes})
}

func layOut(t *testing.T, config localcluster.Config) (*localcluster.Cluster, user) {
	t.Helper()
	config.Binary = binary(t, "kvd")
	config.Dir = t.TempDir()
	c, err := localcluster.New(config)
	check(t, err)
	t.Cleanup(func() {
		c.Close()
		for i, n := range c.Nodes {
			if log := n.Log(); strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic:") {
				t.Errorf("node %d crashed:\n%s", i+1, log)
			} else if t.Failed() {
				t.Logf("node %d:\n%s", i+1, log[max(0, len(log)-3000):])
			}
		}
	})
	return c, user{t: t}.at(c.Endpoints()...).with("KVCTL_TIMEOUT=60s")
}

// launch returns a serving cluster, with alice and zoe on different shards.
func launch(t *testing.T, nodes int) (*localcluster.Cluster, user) {
	t.Helper()
	c, u := newCluster(t, nodes)
	check(t, c.Start(bounded(t)))
	u.kvctl("init", "--split-at", "n").ok()
	return c, u
}

// vacantAddress returns an address that nothing listens on while the test runs.
func vacantAddress(t *testing.T) string {
	t.Helper()
	port, err := localcluster.ReservePort()
	check(t, err)
	t.Cleanup(port.Release)
	return port.Address()
}
