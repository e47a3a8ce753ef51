package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// discover pins the cluster that most endpoints name.
func (c *Client) discover(ctx context.Context) error {
	c.current.Store(c.given[0])
	limited, cancel := context.WithTimeout(ctx, c.settings.ConnectFor)
	defer cancel()
	var turnedAway error // remembered, as the last poll may be cut short
	for {
		sessions, failures := c.poll(limited)
		if len(sessions) > 0 {
			return c.pinCluster(sessions)
		}
		var problems []string
		for _, err := range failures {
			problems = append(problems, txn.Detail(err))
		}
		summary := strings.Join(problems, "; ")
		mayPass := func(err error) bool { return !errors.Is(err, txn.Denied) }
		if !slices.ContainsFunc(failures, mayPass) {
			return txn.Denied.Errorf("%s", summary)
		}
		if slices.ContainsFunc(failures, rpc.TurnedAway) {
			turnedAway = txn.Unavailable.Errorf("no node takes the connection (%s)", summary)
		}
		if !tasks.Sleep(limited, 50*time.Millisecond) {
			return withContext(ctx, cmp.Or[error](turnedAway, txn.Unavailable.Errorf("no node answers; is kvd running there? (%s)", summary)))
		}
	}
}

// poll greets every endpoint. Once a majority agree, the rest get only a
// moment more, so that one frozen node does not hold up every new client.
func (c *Client) poll(ctx context.Context) (sessions []*session, failures []error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var mu sync.Mutex
	votes := make(map[txn.ClusterID]int)
	_ = c.tasks.Each(len(c.given), func(i int) error {
		s, err := c.given[i].connect(ctx)
		mu.Lock()
		defer mu.Unlock()
		if err != nil {
			failures = append(failures, err)
			return nil
		}
		sessions = append(sessions, s)
		votes[s.hello.Cluster]++
		if votes[s.hello.Cluster] == txn.Majority(len(c.given)) {
			time.AfterFunc(100*time.Millisecond, cancel)
		}
		return nil
	})
	return sessions, failures
}

// pinCluster pins the cluster that most of the sessions belong to, and starts with the
// first endpoint that leads to it. It fails if two clusters tie.
func (c *Client) pinCluster(sessions []*session) error {
	votes := make(map[txn.ClusterID]int)
	for _, s := range sessions {
		if s.hello.Cluster != 0 {
			votes[s.hello.Cluster]++
		}
	}
	best := sessions[0]
	for _, s := range sessions {
		margin := votes[s.hello.Cluster] - votes[best.hello.Cluster]
		if margin > 0 || margin == 0 && s.endpoint.index < best.endpoint.index {
			best = s
		}
	}
	for _, s := range sessions {
		if s.hello.Cluster != best.hello.Cluster && votes[s.hello.Cluster] == votes[best.hello.Cluster] {
			return txn.WrongCluster.Errorf("the endpoints disagree: %s and %s; list the nodes of one cluster", best, s)
		}
	}
	c.current.Store(best.endpoint)
	if best.hello.Cluster == 0 {
		return nil
	}
	return c.checkCluster(best)
}

// checkCluster refuses a node of any cluster but the pinned one, since a node that
// lost its data and restarted by itself is an empty cluster at a familiar address.
// It pins the node's cluster if none is pinned yet, and sets the clock.
func (c *Client) checkCluster(s *session) error {
	cluster := s.hello.Cluster
	if cluster == 0 {
		return txn.Unavailable.Errorf("%s is waiting for kvctl init", s.endpoint.address)
	}
	if c.Cluster() == 0 {
		c.cluster.CompareAndSwap(0, uint64(cluster))
	}
	if cluster != c.Cluster() {
		return txn.WrongCluster.Errorf("%s belongs to cluster %s, not %s", s.endpoint.address, cluster, c.Cluster())
	}
	if s.hello.Now != 0 {
		c.clock.set(s.hello.Now, s.greeted)
	}
	return nil
}

func (s *session) String() string {
	return fmt.Sprintf("%s belongs to cluster %s", s.endpoint.address, s.hello.Cluster)
}
