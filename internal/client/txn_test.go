package client_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func TestARepeatedCommitThatReachesNobodyIsUnknown(t *testing.T) {
	ctx := context.Background()
	n, err := node.Start(ctx, node.Config{Dir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	defer n.Close()
	c, err := client.Open(ctx, []string{"node"}, client.Settings{Dial: client.Local(n.Clients()), RetryFor: 50 * time.Millisecond})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	id, err := c.Begin(ctx, wire.BeginRequest{})
	if err != nil {
		t.Fatal(err)
	}
	first := c.Attach(id)
	must(t, first.Write(txn.Write{Op: txn.Put, Key: []byte("alice")}))
	_, err = first.Commit(ctx)
	must(t, err)
	must(t, n.Close())
	if _, err := c.Attach(id).Commit(ctx); !errors.Is(err, txn.CommitUnknown) || errors.Is(err, txn.Unavailable) {
		t.Fatalf("got %v; want an unknown outcome", err)
	}
}

// open starts a node, and a client whose requests pass through tamper.
func open(t *testing.T, tamper func(req rpc.Request, deliver func() ([]byte, error)) ([]byte, error)) *client.Client {
	n, err := node.Start(t.Context(), node.Config{Dir: t.TempDir(), Init: &wire.InitRequest{SplitAt: [][]byte{[]byte("n")}}})
	if err != nil {
		t.Fatal(err)
	}
	c, err := client.Open(t.Context(), []string{"node"}, client.Settings{
		OnClose: n.Close,
		Dial: client.Local(rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
			return tamper(req, func() ([]byte, error) { return n.Clients().Call(ctx, req) })
		})),
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func begin(t *testing.T, c *client.Client, writes ...txn.Write) *client.Txn {
	id, err := c.Begin(t.Context(), wire.BeginRequest{})
	must(t, err)
	handle := c.Attach(id)
	for _, w := range writes {
		must(t, handle.Write(w))
	}
	return handle
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAHandleWithUnsentWritesDoesNotCallACommittedTransactionAborted(t *testing.T) {
	lose := false
	c := open(t, func(req rpc.Request, deliver func() ([]byte, error)) ([]byte, error) {
		if lose && (req.Method == wire.Commit.ID || req.Method == wire.Write.ID) {
			return nil, txn.NoReply
		}
		return deliver()
	})
	first := begin(t, c, txn.Write{Op: txn.Put, Key: []byte("alice")})
	_, err := first.Commit(t.Context())
	must(t, err)
	second := c.Attach(first.ID())
	must(t, second.Write(txn.Write{Op: txn.Put, Key: []byte("zoe")}))
	lose = true
	if _, err := second.Commit(t.Context()); !errors.Is(err, txn.TxDone) {
		t.Fatalf("got %v; want to hear that it had already committed", err)
	}
}

func TestADoubledCommitGivesTheSameAnswer(t *testing.T) {
	c := open(t, func(req rpc.Request, deliver func() ([]byte, error)) ([]byte, error) {
		if req.Method == wire.Commit.ID {
			_, _ = deliver()
		}
		return deliver()
	})
	if _, err := begin(t, c, txn.Write{Op: txn.Put, Key: []byte("alice")}).Commit(t.Context()); err != nil {
		t.Fatal(err)
	}
}

func TestHalfOfARefusedBatchCannotCommit(t *testing.T) {
	chunks := 0
	c := open(t, func(req rpc.Request, deliver func() ([]byte, error)) ([]byte, error) {
		if req.Method == wire.Write.ID {
			chunks++
			if chunks == 2 {
				return nil, txn.TooLarge
			}
		}
		return deliver()
	})
	value := make([]byte, txn.ChunkBytes)
	handle := begin(t, c, txn.Write{Op: txn.Put, Key: []byte("a"), Value: value}, txn.Write{Op: txn.Put, Key: []byte("b"), Value: value})
	if err := handle.Flush(t.Context()); !errors.Is(err, txn.TooLarge) {
		t.Fatalf("got %v; want the refusal", err)
	}
	if _, err := c.Attach(handle.ID()).Commit(t.Context()); !errors.Is(err, txn.Aborted) {
		t.Fatalf("got %v; want an abort", err)
	}
}

func TestScanningTooManySeparateRangesIsRefused(t *testing.T) {
	handle := begin(t, open(t, func(_ rpc.Request, deliver func() ([]byte, error)) ([]byte, error) { return deliver() }))
	for i := range txn.MaxRanges + 1 {
		var failure error
		for _, err := range handle.Scan(t.Context(), txn.Query{Range: txn.Prefix(fmt.Appendf(nil, "a%d/", i))}, false) {
			failure = err
		}
		if refused := errors.Is(failure, txn.TooLarge); refused != (i == txn.MaxRanges) || !refused && failure != nil {
			t.Fatalf("scan %d: %v", i, failure)
		}
	}
}
