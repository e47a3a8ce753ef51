package rpc

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// listen serves echo to peers and a refusal to clients, on loopback.
func listen(t *testing.T) (address string, stop func()) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	clients := CallerFunc(func(context.Context, Request) ([]byte, error) { return nil, txn.WrongCluster })
	server := Listen(listener, Service{Clients: Handler{Caller: clients}, Peers: Handler{Caller: CallerFunc(echo)}, MaxClients: 16})
	stop = func() { _ = server.Close() }
	t.Cleanup(stop)
	return listener.Addr().String(), stop
}

// delivered repeats c's calls until one gets an answer, as a router would.
func delivered(c CallerFunc) CallerFunc {
	return func(ctx context.Context, req Request) ([]byte, error) {
		ctx, cancel := context.WithTimeout(ctx, time.Minute)
		defer cancel()
		for {
			body, err := c(ctx, req)
			if err == nil || !Undelivered(err) || !tasks.Sleep(ctx, 5*time.Millisecond) {
				return body, err
			}
		}
	}
}

func TestTCPNetworkReconnectsAndKeepsBulkApart(t *testing.T) {
	address, stop := listen(t)
	network := NewTCPNetwork(nil, slog.New(slog.DiscardHandler))
	defer network.Close()
	var bulk atomic.Bool
	call := func(ctx context.Context, req Request) ([]byte, error) {
		req.Bulk = bulk.Load()
		return network.Call(ctx, address, req)
	}
	link := func(bulk bool) *Link {
		network.mu.Lock()
		defer network.mu.Unlock()
		return network.routes[routeKey{address, bulk}].link
	}
	expectEcho(t, delivered(call), []byte("first"))
	if first := link(false); first != nil {
		_ = first.Close()
	}
	expectEcho(t, delivered(call), []byte("again"))
	bulk.Store(true)
	expectEcho(t, delivered(call), bytes.Repeat([]byte("bulk"), frameBytes))
	if link(true) == link(false) {
		t.Error("bulk requests share the urgent link")
	}
	stop()
	if _, err := call(t.Context(), Request{}); err == nil || !Undelivered(err) {
		t.Errorf("a stopped server gave %v", err)
	}
}

func TestClientsReachTheirOwnHandler(t *testing.T) {
	address, _ := listen(t)
	_, err := delivered(func(ctx context.Context, req Request) ([]byte, error) {
		link, err := Dial(ctx, address, ClientPort, nil)
		if err != nil {
			return nil, err
		}
		defer func() { _ = link.Close() }()
		return link.Call(ctx, req)
	})(t.Context(), Request{})
	expectCode(t, err, txn.WrongCluster)
}

func TestDialGivesUpOnAPortThatSaysNothing(t *testing.T) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = listener.Close() }()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err = Dial(ctx, listener.Addr().String(), PeerPort, nil)
	expectCode(t, err, txn.NotSent)
}
