package cli_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestClusterSizes(t *testing.T) {
	t.Parallel()
	for _, size := range []int{1, 3, 5} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			t.Parallel()
			c, u := newCluster(t, size)
			check(t, c.Start(bounded(t)))
			u.kvctl("get", "alice").fails(4, "waiting for init", "kvctl init")
			u.kvctl("init", "--replicas", "10").fails(2, "10 replicas")
			u.kvctl("init", "--split-at", "n,n").fails(2, "twice")
			u.kvctl("init", "--split-at", `t,g,n,w\x2c`).ok()

			var s status
			eventually(t, "every node leads a group", func() bool {
				s = u.status()
				leaders := make(map[int]bool)
				for _, g := range slices.Concat(s.Shards, s.Coordinators, []group{s.Catalog}) {
					leaders[g.Leader] = true
				}
				return s.Health == "healthy" && len(leaders) == size
			})
			layout := ""
			for _, shard := range s.Shards {
				layout += fmt.Sprintf("%d[%s|%s)x%d ", shard.ID, shard.Start, shard.End, len(shard.Replicas))
			}
			if want := fmt.Sprintf("1[|g)x%d 2[g|n)x%[1]d 3[n|t)x%[1]d 4[t|w,)x%[1]d 5[w,|)x%[1]d ", min(size, 3)); layout != want {
				t.Errorf("the shards are %s, want %s", layout, want)
			}
			for i, n := range s.Nodes {
				if n.ID != i+1 || n.Address != c.Nodes[i].Address || !n.Live {
					t.Errorf("node %d is described as %+v", i+1, n)
				}
			}

			through := func(i int) user { return u.at(c.Nodes[i%size].Address) }
			id, committed := through(0).transact(func(id string) []result {
				return []result{through(1).kvctl("put", "--txn", id, "alice", "9"), through(2).kvctl("put", "--txn", id, "zoe", "11")}
			})
			through(3).kvctl("commit", id).prints(committed + "\n")
			through(4).kvctl("init", "--split-at", "b").fails(7, "already initialized")
			through(4).kvctl("scan").prints("alice\t9\nzoe\t11\n")
			if after := u.status(); len(after.Shards) != len(s.Shards) {
				t.Errorf("a second init changed the shards to %+v", after.Shards)
			}
			eventually(t, "replicas agree", func() bool {
				r := u.kvctl("check")
				coordinators := (size + 2) / 3
				return r.code == 0 && strings.Count(r.stdout, "identical") == (6+coordinators)*min(size, 3)
			})
		})
	}
}

func TestInitNeedsEveryNode(t *testing.T) {
	t.Parallel()
	c, u := newCluster(t, 3)
	check(t, c.Nodes[0].Start(bounded(t)))
	u.kvctl("init", "--timeout", "3s").fails(4, "Start every node")
	check(t, c.Start(bounded(t)))
	u.kvctl("init").ok()
	u.kvctl("put", "alice", "1").ok()
}
