package web

import (
	"bufio"
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"

	kvdapi "github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/tasks"
)

// pipes is a listener without a network, so that time can be virtual.
type pipes chan net.Conn

func (p pipes) Accept() (net.Conn, error) {
	if conn, open := <-p; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}
func (p pipes) Close() error   { close(p); return nil }
func (p pipes) Addr() net.Addr { return &net.TCPAddr{} }

// slowKV answers a Get after an hour, and never ends a Scan.
type slowKV struct {
	kvdapi.UnimplementedKVServer
	scanEnded chan struct{}
}

func (slowKV) Get(ctx context.Context, _ *kvdapi.GetRequest) (*kvdapi.GetResponse, error) {
	tasks.Sleep(ctx, time.Hour)
	return &kvdapi.GetResponse{}, ctx.Err()
}

func (s slowKV) Scan(_ *kvdapi.ScanRequest, stream grpc.ServerStreamingServer[kvdapi.ScanResponse]) error {
	defer close(s.scanEnded)
	for {
		if err := stream.Send(&kvdapi.ScanResponse{}); err != nil {
			return err
		}
	}
}

func TestSlowClientsAreDroppedAndSlowWorkIsNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		listener, kv := make(pipes), slowKV{scanEnded: make(chan struct{})}
		defer Serve(listener, Config{
			Logger: slog.New(slog.DiscardHandler), Metrics: http.NotFoundHandler(), MaxCalls: 8,
			Offer: func(r grpc.ServiceRegistrar) { kvdapi.RegisterKVServer(r, kv) },
		}, func(err error) { t.Error(err) }).Close()
		send := func(method, rest string) net.Conn {
			ours, theirs := net.Pipe()
			listener <- theirs
			if _, err := io.WriteString(ours, "POST /kvd.v1.KV/"+method+" HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"+rest); err != nil {
				t.Fatal(err)
			}
			return ours
		}
		const whole = "Content-Length: 2\r\n\r\n{}"
		for rest, limit := range map[string]time.Duration{"": headerTime, whole[:len(whole)-1]: transferTime} {
			start := time.Now()
			if reply, _ := io.ReadAll(send("Get", rest)); time.Since(start) > limit+time.Second || strings.Contains(string(reply), "200 OK") {
				t.Errorf("after %v, a request that ends in %q got %q", time.Since(start), rest, reply)
			}
		}

		start := time.Now()
		send("Scan", whole)
		<-kv.scanEnded
		if time.Since(start) > transferTime {
			t.Errorf("a scan that nobody read went on for %v", time.Since(start))
		}

		if line, err := bufio.NewReader(send("Get", whole)).ReadString('\n'); !strings.Contains(line, "200 OK") {
			t.Errorf("a long call got %q, %v", line, err)
		}
	})
}
