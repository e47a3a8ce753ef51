package client

import (
	"context"
	"errors"
	"iter"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

var (
	// ErrInterrupted reports a read whose context ended. Its transaction goes on.
	ErrInterrupted = errors.New("the read was cancelled, or ran out of time")
	// ErrAbortedInRead takes its place for a caller that then ends the transaction.
	ErrAbortedInRead error = txn.Aborted.Errorf("one of its reads was cancelled, or ran out of time").Because(txn.CauseCancelled, nil)
)

// Get locks the keys and returns one value for each.
func (t *Txn) Get(ctx context.Context, keys [][]byte, forUpdate bool) ([]txn.Value, error) {
	t.lock()
	t.place.add(keys...)
	t.unlock()
	if forUpdate || !t.memory.hasEarlier() {
		return t.get(ctx, keys, forUpdate)
	}
	return t.getForRerun(ctx, keys)
}

func (t *Txn) get(ctx context.Context, keys [][]byte, forUpdate bool) ([]txn.Value, error) {
	return t.client.getAll(keys, func(keys [][]byte) (reply *wire.GetReply, err error) {
		err = t.read(ctx, func(node rpc.Caller, step *wire.Step) error {
			reply, err = wire.Get.Call(ctx, node, &wire.GetRequest{Source: wire.Source{Step: step, ForUpdate: forUpdate}, Keys: keys})
			return err
		})
		return reply, err
	})
}

// Scan yields the rows of q, locking and fetching one page at a time.
func (t *Txn) Scan(ctx context.Context, q txn.Query, forUpdate bool) iter.Seq2[txn.Pair, error] {
	forUpdate = forUpdate || t.memory.wroteIn(q.Range)
	rows := scanAll(q, func(q txn.Query) (reply *wire.ScanReply, err error) {
		err = t.read(ctx, func(node rpc.Caller, step *wire.Step) error {
			reply, err = wire.Scan.Call(ctx, node, &wire.ScanRequest{Source: wire.Source{Step: step, ForUpdate: forUpdate}, Query: q})
			return err
		})
		return reply, err
	})
	return func(yield func(txn.Pair, error) bool) {
		for row, err := range rows {
			t.touch() // working through a page is not idleness
			if !yield(row, err) {
				return
			}
		}
	}
}

// read makes one request. If ctx ends first, the transaction goes on, provided
// that the client knows what became of the step that the request carried.
func (t *Txn) read(ctx context.Context, request func(rpc.Caller, *wire.Step) error) error {
	t.lock()
	defer t.unlock()
	if err := t.usable(); err != nil {
		return err
	}
	t.hasRead = true
	buffered := len(t.writes)
	// A bare step neither writes nor opens the transaction, so its fate does not matter.
	bare := buffered == 0 && (!t.owned() || t.home.Load() != nil)
	err := t.send(ctx, func(node rpc.Caller, step *wire.Step) error {
		if !bare {
			node = lingering{node}
		}
		return request(node, step)
	})
	if err == nil {
		return nil
	}
	// Another handle could commit an attached transaction with only some of these writes.
	if ctx.Err() == nil || !bare && !t.owned() {
		return t.failStep(ctx, err, buffered)
	}
	switch e := txn.AsError(err); {
	case e.Code == txn.NotSent:
		// The writes go with the next request.
	case e.Code == txn.NoReply && (bare || e.Cause == txn.CauseCancelled):
		t.writes = nil // the node has taken them
	default:
		return t.failStep(ctx, err, buffered)
	}
	return withContext(ctx, ErrInterrupted)
}
