package grpcapi

import (
	"context"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/internal/tasks"
)

const mib = 1 << 20

// lockedKV has a Put without a transaction wait for that long, and reads a MiB.
type lockedKV struct {
	api.UnimplementedKVServer
	wait    time.Duration
	waiting atomic.Int64
}

func (k *lockedKV) Put(ctx context.Context, req *api.PutRequest) (*api.PutResponse, error) {
	if req.GetTransactionId() == "" {
		k.waiting.Add(1)
		tasks.Sleep(ctx, k.wait)
	}
	return &api.PutResponse{}, ctx.Err()
}

func (*lockedKV) Get(ctx context.Context, _ *api.GetRequest) (*api.GetResponse, error) {
	return &api.GetResponse{Value: make([]byte, mib)}, memory.Count(ctx, mib)
}

func (*lockedKV) Scan(_ *api.ScanRequest, stream grpc.ServerStreamingServer[api.ScanResponse]) error {
	if err := memory.Count(stream.Context(), mib); err != nil {
		return err
	}
	return stream.Send(&api.ScanResponse{Pairs: []*api.Pair{{Value: make([]byte, mib)}}})
}

func serveMetered(t *testing.T, kv *lockedKV, options ...grpc.DialOption) (api.KVClient, Pools) {
	pools := Pools{Requests: memory.NewRequestPool(4 * mib), Overflow: memory.NewRequestPool(4 * mib), Replies: memory.NewReplyPool(4 * mib)}
	server, listener := grpc.NewServer(ServerOptions()...), bufconn.Listen(mib)
	api.RegisterKVServer(meter{server, pools}, kv)
	go func() { _ = server.Serve(listener) }()
	conn, err := grpc.NewClient("passthrough:node", append(options, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return listener.DialContext(ctx) }))...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = conn.Close()
		server.Stop()
		if used := pools.Requests.Used() + pools.Overflow.Used() + pools.Replies.Used(); used != 0 {
			t.Errorf("%d bytes were never given back", used)
		}
	})
	return api.NewKVClient(conn), pools
}

func expectReason(t *testing.T, err error, reason api.ErrorReason, words string) {
	t.Helper()
	details := status.Convert(err).Details()
	if len(details) == 0 || details[0].(*errdetails.ErrorInfo).GetReason() != reason.String() || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v with %v; want %v and %q", err, details, reason, words)
	}
}

func TestAClientWithAKeepaliveStaysWhileItWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		kv, _ := serveMetered(t, &lockedKV{wait: 10 * time.Minute},
			grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, PermitWithoutStream: true}))
		if _, err := kv.Put(t.Context(), &api.PutRequest{}); err != nil {
			t.Error(err)
		}
	})
}

func TestAnOversizedRequestHasAReason(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		kv, _ := serveMetered(t, &lockedKV{})
		huge := make([]byte, MaxMessageBytes)
		_, err := kv.Put(t.Context(), &api.PutRequest{Value: huge})
		expectReason(t, err, api.ErrorReason_TOO_LARGE, "the limit is 16 MiB")
		stream, err := kv.Scan(t.Context(), &api.ScanRequest{Range: &api.Range{Start: huge}})
		if err == nil {
			_, err = stream.Recv()
		}
		expectReason(t, err, api.ErrorReason_TOO_LARGE, "the limit is 16 MiB")
	})
}

func TestRequestsCountBeforeTheyAreRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := &lockedKV{wait: time.Minute}
		kv, _ := serveMetered(t, server)
		value := make([]byte, mib)
		var refused atomic.Int64
		var calls sync.WaitGroup
		for range 20 {
			calls.Go(func() {
				if _, err := kv.Put(t.Context(), &api.PutRequest{Value: value}); err != nil {
					refused.Add(1)
					expectReason(t, err, api.ErrorReason_UNAVAILABLE, "bytes of requests in flight")
				}
			})
		}
		synctest.Wait()
		if _, err := kv.Put(t.Context(), &api.PutRequest{TransactionId: "open", Value: value}); err != nil {
			t.Errorf("the owner of the lock got %v", err)
		}
		calls.Wait()
		if server.waiting.Load() != 3 || refused.Load() != 17 {
			t.Errorf("%d requests were served, and %d refused", server.waiting.Load(), refused.Load())
		}
	})
}

func TestRepliesCountUntilTheyAreWritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		kv, pools := serveMetered(t, &lockedKV{}, grpc.WithStaticStreamWindowSize(streamWindow))
		expectUsed := func(want int, when string) {
			t.Helper()
			synctest.Wait()
			if used := pools.Replies.Used(); used != want {
				t.Errorf("%s, %d bytes count", when, used)
			}
		}
		if _, err := kv.Get(t.Context(), &api.GetRequest{}); err != nil {
			t.Fatal(err)
		}
		expectUsed(0, "after a reply was read")
		stream, err := kv.Scan(t.Context(), &api.ScanRequest{})
		if err != nil {
			t.Fatal(err)
		}
		expectUsed(mib, "while a reply is not read")
		time.Sleep(memory.StallTime)
		expectUsed(0, "after the client has paused for long")
		if _, err := stream.Recv(); err != nil {
			t.Errorf("the paused client got %v", err)
		}
	})
}
