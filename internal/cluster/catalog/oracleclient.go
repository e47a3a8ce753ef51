package catalog

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// OracleClient gets timestamps for one node, with one request in flight for all who
// wait. It keeps none in stock: a timestamp goes only to a caller that asked
// before it was issued, so it is above that of every commit already answered.
type OracleClient struct {
	catalog rpc.Caller
	termAck func() txn.TermAck
	wake    chan struct{}
	stopped <-chan struct{}
	highest atomic.Int64

	mu   sync.Mutex
	next *timestampBatch
}

// timestampBatch is the callers of Next that one request serves.
type timestampBatch struct {
	count int
	done  chan struct{}
	first txn.Timestamp
	err   error
}

// NewOracleClient returns a client that works until group is closed.
func NewOracleClient(catalog rpc.Caller, termAck func() txn.TermAck, group *tasks.Group) *OracleClient {
	c := &OracleClient{catalog: catalog, termAck: termAck, wake: make(chan struct{}, 1), stopped: group.Context().Done()}
	group.Go(func() { c.run(group.Context()) })
	return c
}

// Highest returns the highest timestamp that this node has been issued.
func (c *OracleClient) Highest() txn.Timestamp { return txn.Timestamp(c.highest.Load()) }

// Next returns a timestamp above every one that was issued before the call.
func (c *OracleClient) Next(ctx context.Context) (txn.Timestamp, error) {
	c.mu.Lock()
	if c.next == nil {
		c.next = &timestampBatch{done: make(chan struct{})}
		tasks.Signal(c.wake)
	}
	batch := c.next
	offset := batch.count
	batch.count++
	c.mu.Unlock()
	select {
	case <-batch.done:
		return batch.first + txn.Timestamp(offset), batch.err
	case <-ctx.Done():
	case <-c.stopped:
	}
	return 0, txn.Unavailable.Errorf("gave up waiting for a timestamp from the catalog")
}

func (c *OracleClient) run(ctx context.Context) {
	for {
		select {
		case <-c.wake:
		case <-ctx.Done():
			return
		}
		runtime.Gosched() // lets the callers that are ready to run join the batch
		c.mu.Lock()
		batch := c.next
		c.next = nil
		c.mu.Unlock()
		reply, err := issueMethod.Call(ctx, c.catalog, &issueRequest{Count: batch.count, TermAck: c.termAck()})
		if err != nil {
			batch.err = txn.Unavailable.Recode(err)
		} else {
			c.assertRising(reply.First)
			batch.first = reply.First
			c.highest.Store(int64(reply.First) + int64(batch.count-1))
		}
		close(batch.done)
	}
}
