package access_test

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// puts returns writes of new keys, spread over the prefixes.
func (w world) puts(count int, prefixes ...string) (writes []txn.Write) {
	for i := range count {
		writes = append(writes, put(w.freshKey(prefixes[i%len(prefixes)])))
	}
	return writes
}

// direct reaches the node without a client, which would retry a refusal.
func (w world) direct(c *client.Client) rpc.Caller {
	return rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
		link, err := w.dial(w.store(admin), rpc.ClientPort)
		w.ok(err)
		req.Cluster = c.Cluster()
		return link.Call(ctx, req)
	})
}

func (w world) eventuallyRefused(words string, attempt func() error) {
	w.Helper()
	w.eventually("the node says "+words, func() bool {
		err := attempt()
		return err != nil && strings.Contains(err.Error(), words)
	})
}

func TestTheLimitOnLocks(t *testing.T) {
	t.Parallel()
	w := newWorld(t, node.Tuning{MaxLocks: 512, MaxLockBytes: 16 << 10})
	c := w.client(admin)
	for _, shards := range [][]string{{"a"}, {"a", "c", "n", "y"}} {
		w.fails(errOf(c.Apply(w.ctx, w.puts(513, shards...)...)), txn.TooLarge, "limit of 512 locks")
		w.ok(errOf(c.Apply(w.ctx, w.puts(2, shards...)...)))
	}
	w.fails(errOf(c.Apply(w.ctx, w.puts(17, strings.Repeat("k", 1000))...)), txn.TooLarge, "limit of 16384 bytes of locked keys")

	var keys [][]byte
	for range 513 {
		keys = append(keys, w.freshKey("a"))
	}
	w.fails(errOf(c.Update(w.ctx, func(t *client.Txn) error { return errOf(t.Get(w.ctx, keys, false)) })), txn.TooLarge, "limit of 512 locks")

	// That the whole budget can be taken shows that nothing above has leaked.
	w.eventuallyRefused("512 locks, which other transactions hold", func() error {
		hog, err := c.NewTxn(w.ctx)
		w.ok(err)
		defer func() { w.ok(hog.Rollback(w.ctx)) }()
		if err := errors.Join(errOf(hog.Get(w.ctx, keys[:512], false)), errOf(hog.Get(w.ctx, keys[:1], false))); err != nil {
			return nil
		}
		bystander, err := c.NewTxn(w.ctx)
		w.ok(errors.Join(err, bystander.Write(put(w.freshKey("y")))))
		if _, err = bystander.Commit(w.ctx); errors.Is(err, txn.TooLarge) {
			t.Fatalf("a small transaction got %v", err)
		}
		return err
	})
	w.ok(errOf(c.Apply(w.ctx, w.puts(2, "a")...)))
}

func TestTheLimitsOnOpenTransactionsAndTheirWrites(t *testing.T) {
	t.Parallel()
	w := newWorld(t, node.Tuning{MaxOpen: 2, MaxBufferedBytes: 10_000})
	c := w.client(admin)
	sized := func(n int) txn.Write { return txn.Write{Op: txn.Put, Key: w.freshKey("a"), Value: make([]byte, n)} }
	w.fails(errOf(c.Apply(w.ctx, sized(10_000))), txn.TooLarge, "limit of 10000 bytes of uncommitted writes")
	first, err := c.Begin(w.ctx, wire.BeginRequest{})
	w.ok(err)
	second, err := c.Begin(w.ctx, wire.BeginRequest{})
	w.ok(err)
	direct := w.direct(c)
	w.eventuallyRefused("limit of 2 open transactions", func() error { return errOf(wire.Begin.Call(w.ctx, direct, &wire.BeginRequest{})) })
	write := func(id txn.ID) error {
		return errOf(wire.Write.Call(w.ctx, direct, &wire.Step{ID: id, Writes: []txn.Write{sized(6000)}}))
	}
	w.ok(write(first))
	w.fails(write(second), txn.Unavailable, "limit of 10000 bytes of uncommitted writes")
	w.ok(c.Attach(first).Rollback(w.ctx))
	w.ok(errOf(c.Apply(w.ctx, sized(6000))))
}

func TestTheLimitOnRequestBytes(t *testing.T) {
	t.Parallel()
	w := newWorld(t, node.Tuning{MaxRequestBytes: 10_000})
	c, key := w.client(admin), bytes.Repeat([]byte("k"), 6000)
	w.fails(errOf(c.Apply(w.ctx, put(slices.Concat(key, key)))), txn.TooLarge, "limit is 10000 bytes of requests in flight")

	// A read of a prepared key stays in flight until the decision.
	var holder *client.Txn
	w.eventually("a transaction is prepared", func() bool {
		var err error
		holder, err = c.NewTxn(w.ctx)
		return errors.Join(err, holder.Write(put(key)), holder.Prepare(w.ctx)) == nil
	})
	background := tasks.New()
	defer background.Close()
	waited := make(chan error, 1)
	background.Go(func() { waited <- errOf(c.Get(w.ctx, key)) })
	raw := w.direct(c)
	w.eventuallyRefused("limit of 10000 bytes of requests in flight", func() error {
		return errOf(wire.Get.Call(w.ctx, raw, &wire.GetRequest{Keys: [][]byte{key[1:]}}))
	})
	w.ok(errOf(holder.Commit(w.ctx)))
	w.ok(<-waited)
	w.ok(errOf(c.Get(w.ctx, key[1:])))
}

func TestTheLimitOnConnections(t *testing.T) {
	t.Parallel()
	w := newWorld(t, node.Tuning{MaxConnections: 1})
	store := w.store(admin)
	var only *rpc.Link
	connects := func() bool {
		var err error
		only, err = w.dial(store, rpc.ClientPort)
		return err == nil
	}
	w.eventually("a client connects", connects)
	w.fails(errOf(w.dial(store, rpc.ClientPort)), txn.NotSent, "limit of client connections")
	w.ok(errOf(w.dial(w.store(server), rpc.PeerPort)))
	conn := w.grpc(admin)
	if _, err := api.NewClusterClient(conn).Status(w.ctx, &api.StatusRequest{}); err == nil {
		t.Error("gRPC was served beyond the limit")
	}
	w.ok(errors.Join(conn.Close(), only.Close()))
	w.eventually("the place is free again", connects)
}
