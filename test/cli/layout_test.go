package cli_test

import (
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/kvd-db/kvd/internal/localcluster"
)

// changes repeats a change of layout while it is refused, as it may be when a
// loaded machine makes a node seem down. It requires the given result.
func (u user) changes(want string, args ...string) (r result) {
	u.t.Helper()
	eventually(u.t, fmt.Sprint(args, " is accepted"), func() bool {
		r = u.kvctl(args...)
		return r.code != exitRefused
	})
	if r.code != 0 || r.stdout != want+"\n" {
		u.t.Fatalf("want %q from %s", want, r)
	}
	return r
}

// shows repeats a command until its output matches the pattern.
func (u user) shows(pattern string, args ...string) {
	u.t.Helper()
	text := ""
	defer func() {
		if u.t.Failed() {
			u.t.Log(text)
		}
	}()
	eventually(u.t, fmt.Sprint(args, " shows ", pattern), func() bool {
		text = u.kvctl(args...).ok()
		return regexp.MustCompile(pattern).MatchString(text)
	})
}

func (u user) awaitAgreement() {
	u.t.Helper()
	eventually(u.t, "replicas agree", func() bool { return u.status().Health == "healthy" && u.kvctl("check").code == 0 })
}

func byName(t *testing.T, n *localcluster.Node) string {
	_, port, err := net.SplitHostPort(n.Address)
	check(t, err)
	return "localhost:" + port
}

func TestGrowFromOneNodeAndShrink(t *testing.T) {
	t.Parallel()
	c, u := newCluster(t, 4)
	first := byName(t, c.Nodes[0])
	u = u.at(first)
	join := func(i int, zone string) {
		n := c.Nodes[i]
		n.Advertise = byName(t, n)
		n.Args = []string{"--join", first, "--zone", zone, "--copy-rate", "64MiB"}
		check(t, n.Start(bounded(t)))
	}
	join(0, "a")
	u.kvctl("init").ok()
	u.kvctl("put", "alice", "1").ok()
	u.kvctl("put", "zoe", "2").ok()
	u.kvctl("node", "drain", "1").fails(6, "no majority", "kvctl status")
	u.kvctl("node", "remove", "7").fails(2, "no node 7")
	u.kvctl("shard", "merge", "n").fails(2, `no shard starts at "n"`, "shard 1")
	u.changes(`split at "n\x00"`, "shard", "split", `n\x00`)
	u.shows(`(?m)^4 +\["n\\x00", end\) +by hand .* ok$`, "shard", "list")

	join(1, "b")
	u.shows(`(?s)degraded.*add 1 node`, "status")
	join(2, "c")
	u.shows(`: healthy\n`, "status")
	join(3, "c")
	u.shows(`(?m)^4 +localhost:\d+ +c +live +2 `, "node", "list")
	u.shows(`: healthy\n\n`, "status")

	from, to := "3", "4"
	if slices.Contains(u.status().Shards[0].Replicas, 4) {
		from, to = to, from
	}
	u.kvctl("shard", "move", "1", "--from", from, "--to", "1").fails(6, "has a replica of shard 1 already")
	u.kvctl("shard", "move", "99", "--from", from, "--to", to).fails(2, "no shard 99")
	u.changes("moved shard 1 from node "+from+" to node "+to, "shard", "move", "1", "--from", from, "--to", to)
	u.changes(`{"outcome":"merged","key":"n\\x00"}`, "shard", "merge", `n\x00`, "-o", "json")
	u.shows(`^\{"shards":\[\{"id":1,[^{]*\}\]\}$`, "shard", "list", "-o", "json")

	// The only endpoint is the node that goes.
	u.changes("removed node 1", "node", "remove", "1")
	u = u.at(c.Nodes[1].Address)
	u.awaitAgreement()
	if r := u.changes("drained node 4", "node", "drain", "4"); !strings.Contains(r.stderr, "warning: with") {
		t.Errorf("no warning from %s", r)
	}
	u.shows(`(?s)under-replicated: every group.*node 4 is drained`, "status")
	u.changes("node 4 takes replicas again", "node", "drain", "4", "--cancel")
	u.awaitAgreement()
	u.kvctl("scan").prints("alice\t1\nzoe\t2\n")
}

func TestANodeChangesAddressAndAnotherIsReplaced(t *testing.T) {
	t.Parallel()
	c, u := newCluster(t, 4)
	for _, n := range c.Nodes {
		n.Args = []string{"--dead-after", "2s", "--join", strings.Join(c.Endpoints()[:3], ",")}
	}
	for _, n := range c.Nodes[:3] {
		check(t, n.Start(bounded(t)))
	}
	u = u.at(c.Nodes[0].Address)
	u.kvctl("init").ok()
	u.kvctl("put", "alice", "1").ok()

	moved := c.Nodes[1]
	check(t, moved.Stop(bounded(t)))
	moved.Address = vacantAddress(t)
	check(t, moved.Start(bounded(t)))
	u.shows(`(?m)^2 +`+moved.Address+` +- +live +3 `, "node", "list")

	c.Nodes[2].Kill()
	u.shows(`(?s)degraded \(down: node 3.*cannot be replaced.*add 1 node`, "status")
	check(t, c.Nodes[3].Start(bounded(t)))
	u.shows(`: healthy\n.*node 3 has been down .* holds nothing`, "status")
	u.changes("removed node 3", "node", "remove", "3")
	u.awaitAgreement()
	u.at(c.Nodes[3].Address).kvctl("get", "alice").prints("1\n")
}
