package client

import (
	"context"
	"iter"
	"runtime"
	"sync/atomic"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// Get reads the latest value of one key, without locks.
func (c *Client) Get(ctx context.Context, key []byte) (txn.Value, error) {
	values, err := c.getAll([][]byte{key}, func(keys [][]byte) (*wire.GetReply, error) {
		place := c.routes.place()
		place.add(key)
		return callAt(ctx, c, place.node(), wire.Get, &wire.GetRequest{Keys: keys})
	})
	if err != nil {
		return txn.Value{}, err
	}
	return values[0], nil
}

// Snapshot reads at one timestamp through any node, and holds collection back
// until it is closed or becomes unreachable.
type Snapshot struct {
	*snapshotLease
	client *Client
	closed atomic.Bool
	// FailOnPrepared fails a read that would wait for an outside prepare, and names that.
	FailOnPrepared bool
}

// Snapshot opens a snapshot at the given time, or now if that is zero.
func (c *Client) Snapshot(ctx context.Context, at txn.Timestamp) (*Snapshot, error) {
	reply, err := call(ctx, c, wire.Snapshot, &wire.Stamp{Timestamp: at})
	if err != nil {
		return nil, err
	}
	s := &Snapshot{client: c, snapshotLease: &snapshotLease{at: reply.Timestamp}}
	runtime.AddCleanup(s, markDropped, &s.dropped)
	c.leases.edit(func() { c.leases.snapshots[s.snapshotLease] = struct{}{} })
	return s, nil
}

// Timestamp is the time that the snapshot reads at.
func (s *Snapshot) Timestamp() txn.Timestamp { return s.at }

// HoldForBackup lifts the limit on how long the snapshot holds collection back,
// if the client is an admin.
func (s *Snapshot) HoldForBackup() { s.client.leases.edit(func() { s.backup = true }) }

// Close lets collection move on.
func (s *Snapshot) Close() {
	s.closed.Store(true)
	s.client.leases.edit(func() { delete(s.client.leases.snapshots, s.snapshotLease) })
}

var errSnapshotClosed = txn.TxDone.Errorf("the snapshot is closed")

// Get returns one value for each key.
func (s *Snapshot) Get(ctx context.Context, keys [][]byte) ([]txn.Value, error) {
	defer runtime.KeepAlive(s) // the read may wait, and needs its versions until it ends
	return s.client.getAll(keys, func(keys [][]byte) (*wire.GetReply, error) {
		if s.closed.Load() {
			return nil, errSnapshotClosed
		}
		return call(ctx, s.client, wire.Get, &wire.GetRequest{Source: wire.Source{At: s.at, FailOnPrepared: s.FailOnPrepared}, Keys: keys})
	})
}

// Scan yields the rows of q, fetching one page at a time.
func (s *Snapshot) Scan(ctx context.Context, q txn.Query) iter.Seq2[txn.Pair, error] {
	return scanAll(q, func(q txn.Query) (*wire.ScanReply, error) {
		defer runtime.KeepAlive(s)
		if s.closed.Load() {
			return nil, errSnapshotClosed
		}
		return call(ctx, s.client, wire.Scan, &wire.ScanRequest{Source: wire.Source{At: s.at, FailOnPrepared: s.FailOnPrepared}, Query: q})
	})
}

func (c *Client) getAll(keys [][]byte, fetch func([][]byte) (*wire.GetReply, error)) ([]txn.Value, error) {
	if err := txn.CheckKeys(keys); err != nil {
		return nil, err
	}
	values := make([]txn.Value, 0, len(keys))
	// Large values cut a reply short. A request asks for at most twice what the last
	// one got, since sending all the other keys each time would be quadratic.
	most := len(keys)
	for size := 0; len(values) < len(keys); {
		rest := keys[len(values):]
		chunk, _ := txn.Chunk(rest[:min(most, len(rest))], func(key []byte) int { return len(key) })
		reply, err := fetch(chunk)
		if err != nil {
			return nil, err
		}
		if n := len(reply.Values); n == 0 || n > len(chunk) {
			return nil, txn.Internal.Errorf("the node answered %d keys with %d values", len(chunk), n)
		}
		for _, value := range reply.Values {
			size += len(value.Data)
		}
		if limit := c.settings.MaxGetBytes; limit != 0 && size > limit {
			return nil, txn.TooLarge.Errorf("the values pass the limit of %d MiB in one reply; ask for fewer keys, or scan", limit>>20)
		}
		values = append(values, reply.Values...)
		most = 2 * len(reply.Values)
	}
	return values, nil
}

func scanAll(query txn.Query, fetch func(txn.Query) (*wire.ScanReply, error)) iter.Seq2[txn.Pair, error] {
	return func(yield func(txn.Pair, error) bool) {
		if err := query.Check(); err != nil {
			yield(txn.Pair{}, err)
			return
		}
		for q, more := query, !query.Range.Empty(); more; {
			reply, err := fetch(q)
			if err != nil {
				yield(txn.Pair{}, err)
				return
			}
			for _, pair := range reply.Page.Pairs {
				if !yield(pair, nil) {
					return
				}
			}
			q, more = q.After(reply.Page)
		}
	}
}
