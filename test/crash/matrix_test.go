package crash

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

var full = flag.Bool("full", false, "apply every fault at each point, and not one in rotation")

var seed = flag.Uint64("seed", 1, "seeds the delays of messages")

// outage outlasts an election, and the silence after which a shard asks.
const outage = 2500 * time.Millisecond

func TestMatrix(t *testing.T) {
	kinds := faults()
	row := 0
	config := sim.Config{Nodes: nodes, Seed: *seed, Init: wire.InitRequest{SplitAt: [][]byte{[]byte("n")}}}
	for _, r := range routes() {
		for _, point := range r.points {
			row++
			for i := range kinds {
				if i > 0 && !*full {
					break
				}
				f := kinds[(row+i)%len(kinds)]
				t.Run(r.name+"/"+strings.ReplaceAll(string(point), "/", ".")+"/"+f.name, func(t *testing.T) {
					simtest.Virtual(t, config, func(t *testing.T, c *sim.Cluster) {
						ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
						defer cancel()
						(&cell{T: t, route: r, cluster: c, observer: simtest.Open(t, c)}).run(ctx, point, f)
					})
				})
			}
		}
	}
}

// cell appends the id of a transaction to two keys, so their values list
// exactly the attempts that were applied, and how often.
type cell struct {
	*testing.T
	route    route
	cluster  *sim.Cluster
	observer *kv.DB
}

// update is what the client did, and was told. Every attempt but the last was
// reported aborted.
type update struct {
	attempts []kv.TxID
	at       kv.Timestamp
	err      error
}

func (u update) mark() string { return string(u.attempts[len(u.attempts)-1]) + ";" }

// sighting is what a snapshot found under both keys.
type sighting struct {
	at    kv.Timestamp
	value string
}

func (c *cell) must(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func (c *cell) keys() [][]byte {
	if c.route.oneShard {
		return [][]byte{[]byte("a"), []byte("b")}
	}
	return [][]byte{[]byte("a"), []byte("z")}
}

func (c *cell) run(ctx context.Context, point failpoint.Point, f fault) {
	db := simtest.Open(c.T, c.cluster, gateway)
	// Messages take time, so that snapshots fall between the steps.
	c.cluster.SetNoise(sim.Noise{Delay: time.Millisecond})
	diversion, trap := c.arm(ctx, point, f)

	var u update
	var sightings []sighting
	var writer, watcher sync.WaitGroup
	writing, stopWriting := context.WithCancel(ctx)
	watching, stopWatching := context.WithCancel(ctx)
	defer func() {
		stopWriting()
		stopWatching()
		writer.Wait()
		watcher.Wait()
	}()
	watcher.Go(func() { sightings = c.watch(ctx, watching) })
	writer.Go(func() { u = c.append(writing, db, c.route.large) })
	if diversion != nil {
		_, err := diversion.Wait(ctx)
		c.must(err)
		c.restore(ctx)
	}
	hit, err := trap.Wait(ctx)
	c.must(err)
	time.Sleep(outage)
	c.cluster.Heal()
	c.restore(ctx)
	writer.Wait()
	c.must(u.err)
	c.must(c.cluster.AwaitQuiet(ctx))
	stopWatching()
	watcher.Wait()

	if hit.ID.String() != string(u.attempts[0]) {
		c.Fatalf("the fault struck %s, and not the first of %s", hit.ID, u.attempts)
	}
	c.checkOutcomes(ctx, u)
	c.checkHistory(ctx, u, sightings)
	c.checkAftermath(ctx, u)
}

// arm sets the trap that applies the fault at the point, and the route's own fault if it has one.
func (c *cell) arm(ctx context.Context, point failpoint.Point, f fault) (diversion, trap *sim.Trap) {
	status, err := c.cluster.Status(ctx)
	c.must(err)
	groups := [][]txn.NodeID{{1, 2, 3, 4, 5}}
	for _, g := range sim.Groups(status) {
		groups = append(groups, g.Replicas)
	}
	trap = c.cluster.At(point, 0, func(h sim.Hit) { f.strike(c.cluster, h.Node, groups[h.Group]) })
	if c.route.divert != nil {
		diversion = c.route.divert(c.cluster)
	}
	return diversion, trap
}

// restore starts the nodes that are down.
func (c *cell) restore(ctx context.Context) {
	var down []*sim.Node
	for _, n := range c.cluster.Nodes() {
		if !n.Up() {
			down = append(down, n)
		}
	}
	for _, n := range down {
		c.must(n.Start(ctx))
	}
}

func (c *cell) append(ctx context.Context, db *kv.DB, large bool) (u update) {
	u.at, u.err = c.commit(ctx, db, func(tx *kv.Tx) error {
		u.attempts = append(u.attempts, tx.ID())
		keys := c.keys()
		if c.route.readsOther {
			keys = append(keys, []byte("z"))
		}
		values, err := tx.GetMany(ctx, keys, kv.ForUpdate())
		if err != nil {
			return err
		}
		for i, key := range c.keys() {
			err = errors.Join(err, tx.Put(key, append(values[i], u.mark()...)))
		}
		if large {
			// It sorts after the first key, which therefore is in a staged chunk.
			err = errors.Join(err, tx.Put([]byte("large"), make([]byte, txn.ChunkBytes)))
		}
		if c.route.pieces {
			err = errors.Join(err, putLongKeys(tx))
		}
		return err
	})
	return u
}

// putLongKeys writes over 2 MiB of keys, which sort between "a" and "b".
func putLongKeys(tx *kv.Tx) error {
	for i := range 140 {
		if err := tx.Put(fmt.Appendf(nil, "a%016000d", i), nil); err != nil {
			return err
		}
	}
	return nil
}

// commit runs fn until an attempt is not aborted.
func (c *cell) commit(ctx context.Context, db *kv.DB, fn func(*kv.Tx) error) (kv.Timestamp, error) {
	switch {
	case c.route.optimistic:
		return db.Update(ctx, fn, kv.Optimistic())
	case !c.route.external:
		return db.Update(ctx, fn)
	}
	for {
		tx, err := db.Begin(ctx)
		if err != nil {
			return 0, err
		}
		if err = fn(tx); err == nil {
			err = tx.Prepare(ctx)
		}
		if err == nil {
			return c.observer.CommitPrepared(ctx, tx.ID())
		}
		rollbackErr := tx.Rollback(ctx)
		retryable := errors.Is(err, kv.ErrAborted) || errors.Is(err, kv.ErrUnavailable)
		if rollbackErr != nil || !retryable {
			return 0, err
		}
	}
}

func (c *cell) look(ctx context.Context, s *kv.Snapshot) (sighting, error) {
	values, err := s.GetMany(ctx, c.keys())
	if err != nil {
		return sighting{}, err
	}
	if !bytes.Equal(values[0], values[1]) {
		c.Errorf("the snapshot at %d saw half of a transaction: %q", s.Timestamp(), values)
	}
	return sighting{s.Timestamp(), string(values[0])}, nil
}

// watch takes snapshots until watching ends: densely at first, while the commit runs.
func (c *cell) watch(ctx, watching context.Context) (sightings []sighting) {
	for pause := time.Millisecond; watching.Err() == nil; pause = min(pause*5/4, 200*time.Millisecond) {
		err := c.observer.View(ctx, func(s *kv.Snapshot) error {
			seen, err := c.look(ctx, s)
			if err == nil {
				sightings = append(sightings, seen)
			}
			return err
		})
		if err != nil && ctx.Err() == nil && !errors.Is(err, kv.ErrUnavailable) {
			c.Errorf("a snapshot failed: %v", err)
		}
		tasks.Sleep(watching, pause)
	}
	return sightings
}

func (c *cell) checkOutcomes(ctx context.Context, u update) {
	first := commits
	if len(u.attempts) > 1 {
		first = aborts
	}
	c.Logf("the first attempt %s", first)
	if c.route.fate != either && first != c.route.fate {
		c.Errorf("it should have %s", c.route.fate)
	}
	for i, id := range u.attempts {
		at, err := c.observer.Resolve(ctx, id)
		if i < len(u.attempts)-1 && !errors.Is(err, kv.ErrAborted) {
			c.Errorf("attempt %d was reported aborted, and resolves as %d, %v", i, at, err)
		} else if i == len(u.attempts)-1 && (err != nil || at != u.at) {
			c.Errorf("attempt %d committed at %d, and resolves as %d, %v", i, u.at, at, err)
		}
	}
}

// checkHistory requires that the keys changed once, exactly at the commit's timestamp.
func (c *cell) checkHistory(ctx context.Context, u update, sightings []sighting) {
	if len(sightings) == 0 {
		c.Error("no concurrent snapshot was served")
	}
	for _, at := range []kv.Timestamp{u.at - 1, u.at} {
		c.must(c.observer.ViewAt(ctx, at, func(s *kv.Snapshot) error {
			seen, err := c.look(ctx, s)
			sightings = append(sightings, seen)
			return err
		}))
	}
	for _, seen := range sightings {
		want := ""
		if seen.at >= u.at {
			want = u.mark()
		}
		if seen.value != want {
			c.Errorf("the commit is at %d, and the snapshot at %d saw %q, not %q", u.at, seen.at, seen.value, want)
		}
	}
}

func (c *cell) checkAftermath(ctx context.Context, u update) {
	next := c.append(ctx, c.observer, false)
	c.must(next.err)
	c.must(c.cluster.AwaitQuiet(ctx))
	c.must(c.observer.View(ctx, func(s *kv.Snapshot) error {
		seen, err := c.look(ctx, s)
		if want := u.mark() + next.mark(); err == nil && seen.value != want {
			return fmt.Errorf("the keys end as %q, not %q", seen.value, want)
		}
		return err
	}))
	c.must(c.cluster.Check(ctx))
}
