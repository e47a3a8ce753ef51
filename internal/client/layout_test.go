package client_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func TestAnUnansweredChangeIsUnfinished(t *testing.T) {
	for name, end := range map[string]struct {
		cutShort func(*client.Client, context.CancelFunc)
		want     error
	}{
		"timed out": {func(*client.Client, context.CancelFunc) {}, client.ErrUnfinished},
		"cancelled": {func(_ *client.Client, cancel context.CancelFunc) { cancel() }, context.Canceled},
		"closed":    {func(c *client.Client, _ context.CancelFunc) { _ = c.Close() }, client.ErrUnfinished},
	} {
		synctest.Test(t, func(t *testing.T) {
			var mux rpc.Mux
			wire.Hello.Handle(&mux, func(context.Context, rpc.Header, *rpc.Empty) (*wire.HelloReply, error) {
				return &wire.HelloReply{Cluster: 1, Node: 1, Now: 1}, nil
			})
			wire.Split.Handle(&mux, func(context.Context, rpc.Header, *wire.Boundary) (*rpc.Empty, error) {
				return nil, txn.NoReply.Errorf("the catalog has no leader")
			})
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			c, err := client.Open(ctx, []string{"node"}, client.Settings{Dial: client.Local(&mux)})
			if err != nil {
				t.Fatal(err)
			}
			defer c.Close()
			time.AfterFunc(time.Second, func() { end.cutShort(c, cancel) })
			err = c.Split(ctx, []byte("n"))
			if !errors.Is(err, client.ErrUnfinished) || !errors.Is(err, end.want) || txn.CodeOf(err) != txn.Internal {
				t.Errorf("%s: got %v", name, err)
			}
		})
	}
}
