package cli_test

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/localcluster"
)

// transferWithKill runs begin, put, put, commit as a script that ignores the
// puts' failures would. The victim dies after delay into the given step.
func transferWithKill(u user, victim *localcluster.Node, value string, step int, delay time.Duration) (committed bool) {
	var killing sync.WaitGroup
	defer killing.Wait()
	run := func(n int, args ...string) result {
		if n == step && delay == 0 {
			victim.Kill()
		} else if n == step {
			killing.Go(func() {
				time.Sleep(delay) // picks a moment; any moment is valid
				victim.Kill()
			})
		}
		return u.kvctl(args...)
	}
	id := run(0, "begin").ok()
	puts := []result{run(1, "put", "--txn", id, "alice", value), run(2, "put", "--txn", id, "zoe", value)}
	answer := run(3, "commit", id)
	resolved := u.kvctl("resolve", id)
	switch answer.code {
	case 0:
		resolved.prints(answer.stdout)
	case exitAborted, exitUnavailable:
		resolved.fails(3)
	default:
		u.t.Fatalf("with a majority up, want a definite answer from %s\nafter %s", answer, puts)
	}
	return answer.code == 0
}

func TestBothWritesOrNeither(t *testing.T) {
	t.Parallel()
	for victim := range 3 {
		t.Run(fmt.Sprint("node", victim+1), func(t *testing.T) {
			t.Parallel()
			c, u := launch(t, 3)
			want := ""
			for round := range 5 {
				// The kills during the commit are timed as fractions of what one command takes.
				start := time.Now()
				u.kvctl("put", "pace", "").ok()
				step := min(round+1, 3)
				delay := time.Since(start) * time.Duration(max(round-2, 0)) * 2 / 5
				value := strconv.Itoa(round)
				if transferWithKill(u, c.Nodes[victim], value, step, delay) {
					want = fmt.Sprintf("alice\t%s\npace\t\nzoe\t%s\n", value, value)
				} else if want == "" {
					want = "pace\t\n"
				}
				u.kvctl("scan").prints(want)
				check(t, c.Start(bounded(t)))
				eventually(t, "the node leads again", func() bool {
					s := u.status()
					return append(s.Shards, s.Coordinators...)[victim].Leader == victim+1
				})
			}
			eventually(t, "replicas agree", func() bool { return u.kvctl("check").code == 0 })
		})
	}
}

func TestAcknowledgedWritesSurviveKillingEveryNode(t *testing.T) {
	t.Parallel()
	c, u := launch(t, 3)
	for _, value := range []string{"1", "2"} {
		u.kvctl("put", "mike", value).ok()
		open := u.kvctl("begin").ok()
		u.kvctl("put", "--txn", open, "never", value).ok()
		id, committed := u.transact(func(id string) []result {
			return []result{u.kvctl("put", "--txn", id, "alice", value), u.kvctl("put", "--txn", id, "zoe", value)}
		})
		c.Kill()
		check(t, c.Start(bounded(t)))
		u.kvctl("scan").prints(fmt.Sprintf("alice\t%s\nmike\t%[1]s\nzoe\t%[1]s\n", value))
		u.kvctl("commit", id).prints(committed + "\n")
		u.kvctl("commit", open).fails(3, "aborted")
	}
}

func TestLostMajority(t *testing.T) {
	t.Parallel()
	c, u := launch(t, 3)
	id, committed := u.transact(func(id string) []result {
		return []result{u.kvctl("put", "--txn", id, "alice", "1"), u.kvctl("put", "--txn", id, "zoe", "1")}
	})
	open := u.at(c.Nodes[0].Address).kvctl("begin").ok()
	c.Nodes[0].Kill()
	c.Nodes[1].Kill()
	eventually(t, "status shows the loss", func() bool { return strings.Contains(u.kvctl("status").ok(), "unavailable (down: node 1, node 2;") })

	brief := u.with("KVCTL_TIMEOUT=1s")
	brief.kvctl("get", "alice").fails(4, "unavailable")
	brief.kvctl("scan").fails(4, "unavailable")
	brief.kvctl("begin").fails(4, "unavailable")
	brief.kvctl("put", "alice", "2").fails(4, "Nothing was applied")
	brief.kvctl("resolve", id).fails(5, id)
	brief.kvctl("commit", id).fails(5, "kvctl resolve "+id)
	if r := brief.kvctl("abort", open); r.code != exitUnavailable && r.code != exitUnknown || strings.Contains(r.stdout, "aborted") {
		t.Errorf("abort cannot know that it worked: %s", r)
	}
	brief.kvctl("check").fails(4)

	check(t, c.Nodes[0].Start(bounded(t)))
	u.kvctl("scan").prints("alice\t1\nzoe\t1\n")
	u.kvctl("resolve", id).prints(committed + "\n")
	u.kvctl("check").fails(4, "gave no hash")
}

func TestPausedNode(t *testing.T) {
	t.Parallel()
	c, u := launch(t, 3)
	u.kvctl("put", "alice", "old").ok()
	check(t, c.Nodes[0].Signal(syscall.SIGSTOP))
	u.kvctl("put", "alice", "new").ok()
	check(t, c.Nodes[0].Signal(syscall.SIGCONT))
	u.at(c.Nodes[0].Address).kvctl("get", "alice").prints("new\n")
}

func TestSignalsStopNodesCleanly(t *testing.T) {
	t.Parallel()
	c, u := newCluster(t, 3)
	check(t, c.Start(bounded(t)))
	check(t, c.Nodes[0].Stop(bounded(t))) // while it waits for init
	check(t, c.Start(bounded(t)))
	u.kvctl("init").ok()
	u.kvctl("put", "alice", "1").ok()

	check(t, c.Nodes[0].Stop(bounded(t)))
	u.kvctl("get", "alice").prints("1\n")
	check(t, c.Nodes[1].Signal(syscall.SIGINT))
	check(t, c.Nodes[1].Wait(bounded(t)))
	check(t, c.Nodes[2].Stop(bounded(t))) // with nobody to hand over to
	for _, n := range c.Nodes {
		if log := n.Log(); !regexp.MustCompile(`msg=stopped\n$`).MatchString(log) {
			t.Errorf("want a clean stop in:\n%s", log)
		}
	}
}
