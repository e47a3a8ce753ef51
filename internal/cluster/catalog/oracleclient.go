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
	witness func() txn.TermAck
	wake    chan struct{}
	stopped <-chan struct{}
	highest atomic.Int64

	mu   sync.Mutex
	next *stampBatch
}

type stampBatch struct {
	count int
	done  chan struct{}
	first txn.Timestamp
	err   error
}

// NewOracleClient returns a stamper that works until group is closed.
func NewOracleClient(catalog rpc.Caller, witness func() txn.TermAck, group *tasks.Group) *OracleClient {
	s := &OracleClient{catalog: catalog, witness: witness, wake: make(chan struct{}, 1), stopped: group.Context().Done()}
	group.Go(func() { s.run(group.Context()) })
	return s
}

// Highest returns the highest timestamp that this node has been issued.
func (s *OracleClient) Highest() txn.Timestamp { return txn.Timestamp(s.highest.Load()) }

// Next returns a timestamp above every one that was issued before the call.
func (s *OracleClient) Next(ctx context.Context) (txn.Timestamp, error) {
	s.mu.Lock()
	if s.next == nil {
		s.next = &stampBatch{done: make(chan struct{})}
		tasks.Signal(s.wake)
	}
	batch, place := s.next, s.next.count
	batch.count++
	s.mu.Unlock()
	select {
	case <-batch.done:
		return batch.first + txn.Timestamp(place), batch.err
	case <-ctx.Done():
	case <-s.stopped:
	}
	return 0, txn.Unavailable.Errorf("gave up waiting for a timestamp from the catalog")
}

func (s *OracleClient) run(ctx context.Context) {
	for {
		select {
		case <-s.wake:
		case <-ctx.Done():
			return
		}
		runtime.Gosched() // lets the callers that are ready to run join the batch
		s.mu.Lock()
		batch := s.next
		s.next = nil
		s.mu.Unlock()
		if reply, err := issueMethod.Call(ctx, s.catalog, &issueRequest{Count: batch.count, TermAck: s.witness()}); err != nil {
			batch.err = txn.Unavailable.Recode(err)
		} else {
			s.assertRising(reply.First)
			batch.first = reply.First
			s.highest.Store(int64(reply.First) + int64(batch.count-1))
		}
		close(batch.done)
	}
}
