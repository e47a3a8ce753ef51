package web

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"

	kvdapi "github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/internal/node/grpcapi"
)

const (
	testCalls = 32
	mib       = 1 << 20
)

// lockedKV has one lock, which the transaction "owner" holds until it commits.
type lockedKV struct {
	kvdapi.UnimplementedKVServer
	freed   chan struct{}
	waiting atomic.Int64
}

func (k *lockedKV) await(ctx context.Context, id string) error {
	if id == "owner" {
		return nil
	}
	k.waiting.Add(1)
	select {
	case <-k.freed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (k *lockedKV) Put(ctx context.Context, req *kvdapi.PutRequest) (*kvdapi.PutResponse, error) {
	return &kvdapi.PutResponse{}, k.await(ctx, req.GetTransactionId())
}

func (k *lockedKV) Commit(ctx context.Context, req *kvdapi.CommitRequest) (*kvdapi.CommitResponse, error) {
	if req.GetTransactionId() == "owner" {
		close(k.freed)
	}
	return &kvdapi.CommitResponse{}, k.await(ctx, req.GetTransactionId())
}

type port struct {
	t        *testing.T
	listener pipes
	kv       *lockedKV
	pools    grpcapi.Pools
}

func newPort(t *testing.T) port {
	p := port{t, make(pipes), &lockedKV{freed: make(chan struct{})}, grpcapi.Pools{
		Requests: memory.NewRequestPool(4 * mib), Overflow: memory.NewRequestPool(4 * mib),
	}}
	server := Serve(p.listener, Config{
		Logger: slog.New(slog.DiscardHandler), MaxCalls: testCalls, Pools: p.pools,
		Healthy: func(context.Context) error { return nil }, Metrics: http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}),
		Offer: func(r grpc.ServiceRegistrar) { kvdapi.RegisterKVServer(r, p.kv) },
	}, func(err error) { t.Error(err) })
	t.Cleanup(func() {
		server.Close()
		if used := p.pools.Requests.Used() + p.pools.Overflow.Used(); used != 0 {
			t.Errorf("%d bytes were never given back", used)
		}
	})
	return p
}

func get(path string) string { return "GET " + path + " HTTP/1.1\r\nHost: localhost\r\n\r\n" }

func postHead(method string) string {
	return "POST /kvd.v1.KV/" + method + " HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
}

func post(method, body string) string {
	return fmt.Sprintf("%sContent-Length: %d\r\n\r\n%s", postHead(method), len(body), body)
}

// send opens a connection, which stays open, and yields the status of the reply.
func (p port) send(request string) <-chan int {
	ours, theirs := net.Pipe()
	p.listener <- theirs
	status := make(chan int, 1)
	go func() { _, _ = io.WriteString(ours, request) }()
	go func() {
		defer close(status)
		if response, err := http.ReadResponse(bufio.NewReader(ours), nil); err == nil {
			_, _ = io.Copy(io.Discard, response.Body)
			_ = response.Body.Close()
			status <- response.StatusCode
		}
	}()
	return status
}

func (p port) expect(request string, want int, within time.Duration) {
	p.t.Helper()
	start := time.Now()
	if got := <-p.send(request); got != want || time.Since(start) > within {
		p.t.Errorf("%.40q got %d after %v", request, got, time.Since(start))
	}
}

func TestAFullPortServesProbesAndTheCommitThatFreesIt(t *testing.T) {
	for name, filler := range map[string]string{
		"silent":          "",
		"idle":            get("/healthz"),
		"waiting puts":    post("Put", "{}"),
		"waiting commits": post("Commit", `{"transaction_id": "another"}`),
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := newPort(t)
				for range 3 * testCalls {
					p.send(filler)
					synctest.Wait()
				}
				for _, request := range []string{get("/healthz"), get("/metrics"), post("Commit", `{"transaction_id": "owner"}`)} {
					p.expect(request, http.StatusOK, 2*time.Second)
				}
			})
		})
	}
}

func TestCallsBeyondTheLimitAreRefusedAndThoseWithinItStay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPort(t)
		var admitted []<-chan int
		for range testCalls {
			admitted = append(admitted, p.send(post("Put", "{}")))
		}
		synctest.Wait()
		p.expect(post("Put", "{}"), http.StatusServiceUnavailable, 0)
		for range testCalls {
			p.send(post("Commit", `{"transaction_id": "another"}`))
		}
		p.expect(post("Commit", `{"transaction_id": "owner"}`), http.StatusOK, 2*time.Second)
		for _, status := range admitted {
			if got := <-status; got != http.StatusOK {
				t.Errorf("a call within the limit got %d", got)
			}
		}
	})
}

func TestBodiesCountBeforeTheyAreRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPort(t)
		value := `"value": "` + strings.Repeat("A", mib) + `"}`
		var calls sync.WaitGroup
		for range 10 {
			status := p.send(post("Put", "{"+value))
			calls.Go(func() { <-status })
		}
		synctest.Wait()
		owners := `{"transaction_id": "owner", ` + value
		p.expect(post("Put", owners), http.StatusOK, 5*time.Second)
		p.expect(fmt.Sprintf("%sTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", postHead("Put"), len(owners), owners), http.StatusOK, 5*time.Second)
		p.expect(post("Put", "{"+value), http.StatusServiceUnavailable, 5*time.Second)
		p.expect(post("Commit", `{"transaction_id": "owner"}`), http.StatusOK, 0)
		calls.Wait()
		if served := p.kv.waiting.Load(); served != 3 {
			t.Errorf("%d bodies of a MiB were served from a pool for 3", served)
		}
		p.expect(post("Put", "{"+value)[:1000], http.StatusBadRequest, memory.StallTime)
	})
}
