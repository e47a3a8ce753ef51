package jepsen

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/workload"
	"github.com/kvd-db/kvd/txn"
)

// clients holds two DBs for each founding node. A roaming DB starts there and
// fails over. A pinned DB knows no other machine, so somebody always goes on
// asking the wrong side of a partition.
//
// On a journey they all roam, and are told only of the first node.
type clients struct {
	fleet           *fleet
	roaming, pinned []*kv.DB
	admin           *client.Client
}

const journeyClients = 6

func connect(ctx context.Context, f *fleet, config Config) (_ *clients, err error) {
	c := &clients{fleet: f}
	defer func() {
		if err != nil {
			c.close()
		}
	}()
	known, reach := f.all(), client.OnlyGiven
	roaming, pinned := config.Nodes, config.Nodes
	if config.journey() {
		known, reach = known[:1], client.AnyNode
		roaming, pinned = journeyClients, 0
	}
	for i := range roaming {
		db, err := c.open(ctx, reach, slices.Concat(known[i%len(known):], known[:i%len(known)])...)
		if err != nil {
			return nil, err
		}
		c.roaming = append(c.roaming, db)
	}
	for _, id := range known[:pinned] {
		db, err := c.open(ctx, client.OnlyGiven, id)
		if err != nil {
			return nil, err
		}
		c.pinned = append(c.pinned, db)
	}
	c.admin, err = client.Open(ctx, c.addresses(known), c.settings(reach))
	return c, err
}

func (c *clients) addresses(machines []txn.NodeID) (addresses []string) {
	for _, id := range machines {
		addresses = append(addresses, c.fleet.Address(id))
	}
	return addresses
}

// settings lets an address follow its machine, as a host name would.
func (c *clients) settings(reach client.Reach) client.Settings {
	return client.Settings{ConnectFor: stepTimeout, Reach: reach, Dial: func(ctx context.Context, address string) (client.Conn, error) {
		return c.fleet.Dial(ctx, c.fleet.Address(c.fleet.Machine(address)))
	}}
}

func (c *clients) open(ctx context.Context, reach client.Reach, machines ...txn.NodeID) (*kv.DB, error) {
	return kv.Open(ctx, c.addresses(machines), client.With(func(s *client.Settings) { *s = c.settings(reach) }))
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
// The DBs start a workload's operations at a common interval, which bounds the
// rate and still makes them collide when it is low.
func (c *clients) drive(ctx context.Context, workloads []*workload.Workload, config Config) (stop func()) {
	interval := time.Duration((len(c.roaming)+len(c.pinned))*len(workloads)) * time.Second / time.Duration(config.Rate)
	running := tasks.New()
	start := time.Now()
	seeds := rand.New(rand.NewPCG(config.Seed, clientStream))
	call := func(w *workload.Workload, db *kv.DB, period, phase time.Duration) {
		random := rand.New(rand.NewPCG(seeds.Uint64(), 0))
		running.Go(func() {
			untilNextTurn := func() time.Duration {
				return period - (time.Since(start)+phase)%period + upTo(random, interval/8)
			}
			for tasks.Sleep(running.Context(), untilNextTurn()) {
				resting := config.Rests && time.Since(start)/(config.Duration/6)%2 == 1
				if resting {
					continue
				}
				limited, cancel := context.WithTimeout(ctx, timeout(random, config))
				w.Step(limited, db, random)
				cancel()
			}
			limited, cancel := context.WithTimeout(ctx, requestTime)
			defer cancel()
			w.Leave(limited, c.roaming[0])
		})
	}
	for i, w := range workloads {
		phase := interval * time.Duration(i) / time.Duration(len(workloads))
		for _, db := range c.roaming {
			call(w, db, interval, phase)
		}
		for _, db := range c.pinned {
			for turn := range config.pinnedCallers() {
				call(w, db, time.Duration(config.pinnedCallers())*interval, phase+interval*time.Duration(turn))
			}
		}
	}
	return sync.OnceFunc(running.Close)
}

// timeout draws the timeout of an operation. Some operations give up in the middle of
// a commit, some before an election can end, and the rest outlast an election.
func timeout(random *rand.Rand, config Config) time.Duration {
	switch n := random.IntN(20); {
	case config.journey():
		return stepTimeout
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
