package jepsen

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/workload"
)

// clients holds two DBs for each node. A roaming one starts there and fails
// over. A pinned one knows no other node, so somebody always goes on asking
// the wrong side of a partition.
type clients struct {
	roaming, pinned []*kv.DB
	admin           *client.Client
}

func connect(ctx context.Context, cluster Cluster) (_ *clients, err error) {
	c := &clients{}
	defer func() {
		if err != nil {
			c.close()
		}
	}()
	all := cluster.Endpoints()
	for i := range all {
		db, err := kv.Open(ctx, slices.Concat(all[i:], all[:i]), cluster.Connect)
		if err != nil {
			return nil, err
		}
		c.roaming = append(c.roaming, db)
		if db, err = kv.Open(ctx, all[i:i+1], cluster.Connect); err != nil {
			return nil, err
		}
		c.pinned = append(c.pinned, db)
	}
	var settings client.Settings
	cluster.Connect(&settings)
	c.admin, err = client.Open(ctx, all, settings)
	return c, err
}

func (c *clients) close() {
	for _, db := range slices.Concat(c.roaming, c.pinned) {
		_ = db.Close()
	}
	if c.admin != nil {
		_ = c.admin.Close()
	}
}

// drive runs each workload on each DB. stop waits for the operations in flight.
//
// The DBs start a workload's operations on a common beat, which bounds the
// rate and still makes them collide when it is low.
func (c *clients) drive(ctx context.Context, workloads []*workload.Workload, config Config) (stop func()) {
	beat := time.Duration(2*config.Nodes*len(workloads)) * time.Second / time.Duration(config.Rate)
	running, start, seeds := tasks.New(), time.Now(), rand.New(rand.NewPCG(config.Seed, 2))
	call := func(w *workload.Workload, db *kv.DB, period, phase time.Duration) {
		random := rand.New(rand.NewPCG(seeds.Uint64(), 0))
		running.Go(func() {
			for tasks.Sleep(running.Context(), period-(time.Since(start)+phase)%period+upTo(random, beat/8)) {
				limited, cancel := context.WithTimeout(ctx, timeout(random))
				w.Step(limited, db, random)
				cancel()
			}
		})
	}
	for i, w := range workloads {
		phase := beat * time.Duration(i) / time.Duration(len(workloads))
		for node := range config.Nodes {
			call(w, c.roaming[node], beat, phase)
			for turn := range config.pinnedCallers() {
				call(w, c.pinned[node], time.Duration(config.pinnedCallers())*beat, phase+beat*time.Duration(turn))
			}
		}
	}
	return running.Close
}

// timeout mixes callers who give up in the middle of a commit, before an
// election, and only after one.
func timeout(random *rand.Rand) time.Duration {
	switch n := random.IntN(20); {
	case n == 0:
		return time.Millisecond + upTo(random, 30*time.Millisecond)
	case n < 10:
		return 200*time.Millisecond + upTo(random, 400*time.Millisecond)
	default:
		return 3 * time.Second
	}
}

func upTo(random *rand.Rand, limit time.Duration) time.Duration {
	return time.Duration(random.Int64N(int64(limit) + 1))
}
