package client_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

func TestARepeatedCommitThatReachesNobodyIsUnknown(t *testing.T) {
	ctx := context.Background()
	n, err := node.Start(ctx, node.Config{Dir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	defer n.Close()
	c, err := client.Open(ctx, []string{"node"}, client.Settings{Dial: client.Local(n.Clients()), Patience: 50 * time.Millisecond})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	id, err := c.Begin(ctx, wire.BeginRequest{})
	if err != nil {
		t.Fatal(err)
	}
	first := c.Attach(id)
	err = first.Write(txn.Write{Op: txn.Put, Key: []byte("alice")})
	if _, commitErr := first.Commit(ctx); errors.Join(err, commitErr, n.Close()) != nil {
		t.Fatal(err, commitErr)
	}
	if _, err := c.Attach(id).Commit(ctx); !errors.Is(err, txn.CommitUnknown) || errors.Is(err, txn.Unavailable) {
		t.Fatalf("got %v; want an unknown outcome", err)
	}
}
