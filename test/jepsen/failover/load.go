package failover

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/kv"
)

// Few accounts and several clients make transfers wait for each other's locks.
const (
	shards           = 3
	accountsPerShard = 2
	clientsPerNode   = 2
	thinkTime        = 20 * time.Millisecond
)

func account(shard, i int) []byte { return fmt.Appendf(nil, "%d/%d", shard, i) }

// load moves money between shards through every node, until it is stopped.
type load struct {
	dbs     []*kv.DB
	clients *tasks.Group

	mu sync.Mutex
	// since is when awaitCommits was last called. For each shard, resumed is the time
	// from then until a transfer that began later committed there, or zero.
	since   time.Time
	resumed [shards]time.Duration
	tally   Tally
}

// Tally counts the calls of Update.
type Tally struct {
	Committed, Failed int
	FirstError        error
}

func startLoad(ctx context.Context, endpoints []string) (*load, error) {
	l := &load{clients: tasks.New()}
	for i := range endpoints {
		db, err := kv.Open(ctx, slices.Concat(endpoints[i:], endpoints[:i]), kv.OnlyEndpoints())
		if err != nil {
			l.stop()
			return nil, err
		}
		l.dbs = append(l.dbs, db)
		for range clientsPerNode {
			l.clients.Every(ctx, thinkTime, func() { l.transfer(ctx, db) })
		}
	}
	return l, nil
}

// stop lets the transfers in flight finish.
func (l *load) stop() Tally {
	l.clients.Close()
	for _, db := range l.dbs {
		_ = db.Close()
	}
	return l.tally
}

func (l *load) transfer(ctx context.Context, db *kv.DB) {
	pair := rand.Perm(shards)[:2]
	began := time.Now()
	from, to := account(pair[0], rand.N(accountsPerShard)), account(pair[1], rand.N(accountsPerShard))
	_, err := db.Update(ctx, func(tx *kv.Tx) error {
		if err := add(ctx, tx, from, -1); err != nil {
			return err
		}
		return add(ctx, tx, to, 1)
	})
	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		l.tally.Failed++
		if l.tally.FirstError == nil {
			l.tally.FirstError = err
		}
		return
	}
	l.tally.Committed++
	for _, shard := range pair {
		if l.resumed[shard] == 0 && began.After(l.since) {
			l.resumed[shard] = time.Since(l.since)
		}
	}
}

func add(ctx context.Context, tx *kv.Tx, key []byte, amount int) error {
	value, err := tx.Get(ctx, key, kv.ForUpdate())
	if errors.Is(err, kv.ErrNotFound) {
		value = []byte("0")
	} else if err != nil {
		return err
	}
	balance, err := strconv.Atoi(string(value))
	if err != nil {
		return err
	}
	return tx.Put(key, []byte(strconv.Itoa(balance+amount)))
}

// awaitCommits returns how long it took from now until every shard committed a
// new transfer.
func (l *load) awaitCommits(ctx context.Context) (time.Duration, error) {
	l.mu.Lock()
	l.since, l.resumed = time.Now(), [shards]time.Duration{}
	l.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	for tasks.Sleep(ctx, 10*time.Millisecond) {
		l.mu.Lock()
		resumed := l.resumed
		l.mu.Unlock()
		if !slices.Contains(resumed[:], 0) {
			return slices.Max(resumed[:]), nil
		}
	}
	return 0, fmt.Errorf("waiting for commits on every shard: %w", ctx.Err())
}
