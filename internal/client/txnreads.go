package client

import (
	"context"
	"errors"
	"iter"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// errInterrupted reports a read whose context ended, in a transaction that goes on.
var errInterrupted = errors.New("the read was cancelled, or ran out of time")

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

// read makes one request that reads.
func (t *Txn) read(ctx context.Context, request stepSender) error {
	t.lock()
	defer t.unlock()
	if err := t.usable(); err != nil {
		return err
	}
	t.hasRead = true
	if t.keepOpen {
		return t.exchangeOrInterrupt(ctx, request)
	}
	return t.exchange(ctx, request)
}

// exchangeOrInterrupt takes the place of exchange for a read under KeepOpenOnCancel.
// If ctx ends first, the transaction goes on, provided that the client knows what
// became of the step that the request carried.
func (t *Txn) exchangeOrInterrupt(ctx context.Context, request stepSender) error {
	// A bare step neither writes nor opens the transaction, so its fate does not matter.
	bare := len(t.writes) == 0 && t.home.Load() != nil
	err := t.send(ctx, func(node rpc.Caller, step *wire.Step) error {
		if !bare {
			node = awaitingAnswer{node}
		}
		return request(node, step)
	})
	if err == nil {
		return nil
	}
	answer := txn.AsError(err)
	if ctx.Err() != nil && answer.Code == txn.NotSent {
		return withContext(ctx, errInterrupted) // The writes go with the next request.
	}
	t.writes = nil
	taken := bare || answer.Cause == txn.CauseCancelled
	if ctx.Err() != nil && answer.Code == txn.NoReply && taken {
		return withContext(ctx, errInterrupted)
	}
	return t.fail(ctx, err)
}
