package client

import (
	"context"
	"iter"
	"runtime"
	"sync/atomic"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// Snapshot reads at one timestamp through any node. It keeps its versions from
// garbage collection until it is closed or becomes unreachable.
type Snapshot struct {
	*snapshotLease
	client *Client
	closed atomic.Bool
	// FailOnPrepared makes a read fail instead of waiting for an external prepare. The
	// error names the prepared transaction.
	FailOnPrepared bool
}

// Snapshot opens a snapshot at the given time, or at the present if at is zero.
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

// HoldForBackup lifts the limit on how long the snapshot keeps its versions, if the
// client is an admin.
func (s *Snapshot) HoldForBackup() { s.client.leases.edit(func() { s.backup = true }) }

// Close lets garbage collection delete the snapshot's versions.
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
