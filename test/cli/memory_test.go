package cli_test

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"regexp"
	"runtime/debug"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	grpcstatus "google.golang.org/grpc/status"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/localcluster"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

var measureMemory = flag.Bool("memory", false, "measure the peak memory of nodes under 200 callers with 4 MiB values")

const (
	callerCount = 200
	nodeBound   = 768 << 20
	// clientBound is for the Go client, whose callers share one value.
	clientBound = 256 << 20
)

// callerKey spreads the callers over two shards.
func callerKey(caller int) []byte { return fmt.Appendf(nil, "%c%03d", "az"[caller%2], caller) }

// largeCall is what one caller does. It returns kv.ErrUnavailable to be repeated.
type largeCall struct {
	name string
	run  func(ctx context.Context, caller int) error
}

func TestPeakMemoryUnderLargeValues(t *testing.T) {
	if !*measureMemory {
		t.Skip("it moves gigabytes; give -memory")
	}
	value := make([]byte, txn.MaxValueBytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(value)
	ports := map[string]func(*testing.T, *localcluster.Cluster, []byte) []largeCall{"link": linkCalls, "grpc": grpcCalls, "http": httpCalls}
	for _, nodes := range []int{1, 3} {
		for port, calls := range ports {
			t.Run(fmt.Sprintf("%s-%d", port, nodes), func(t *testing.T) {
				c, u := newCluster(t, nodes)
				check(t, c.ReserveHTTP())
				check(t, c.Start(bounded(t)))
				u.kvctl("init", "--split-at", "n").ok()
				for _, call := range calls(t, c, value) {
					measureCall(t, c, call, port == "link")
				}
			})
		}
	}
}

func measureCall(t *testing.T, c *localcluster.Cluster, call largeCall, boundClient bool) {
	debug.FreeOSMemory()
	resetPeak(t, os.Getpid())
	for _, n := range c.Nodes {
		resetPeak(t, n.PID())
	}
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	start := time.Now()
	errs := make([]error, callerCount)
	var callers sync.WaitGroup
	for i := range callerCount {
		callers.Go(func() {
			errs[i] = call.run(ctx, i)
			for errors.Is(errs[i], kv.ErrUnavailable) && ctx.Err() == nil {
				time.Sleep(100 * time.Millisecond)
				errs[i] = call.run(ctx, i)
			}
		})
	}
	callers.Wait()
	if err := errors.Join(errs...); err != nil {
		t.Errorf("%s: %.600v", call.name, err)
	}
	var peaks []int
	for i, n := range c.Nodes {
		peak := peakBytes(t, n.PID())
		peaks = append(peaks, peak>>20)
		if peak > nodeBound {
			t.Errorf("%s: node %d took %d MiB", call.name, i+1, peak>>20)
		}
	}
	own := peakBytes(t, os.Getpid())
	t.Logf("%s: nodes %v MiB, callers %d MiB, %v", call.name, peaks, own>>20, time.Since(start).Round(time.Second))
	if boundClient && own > clientBound {
		t.Errorf("%s: the Go client took %d MiB", call.name, own>>20)
	}
}

func resetPeak(t *testing.T, pid int) {
	check(t, os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", pid), []byte("5"), 0))
}

func peakBytes(t *testing.T, pid int) int {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	check(t, err)
	kib, err := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(text)[1]))
	check(t, err)
	return kib << 10
}

func sameValue(got, want []byte, err error) error {
	if err == nil && !bytes.Equal(got, want) {
		return fmt.Errorf("read %d bytes that were not written", len(got))
	}
	return err
}

func linkCalls(t *testing.T, c *localcluster.Cluster, value []byte) []largeCall {
	db, err := kv.Open(bounded(t), c.Endpoints())
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	return []largeCall{
		{"put", func(ctx context.Context, i int) error {
			_, err := db.Put(ctx, callerKey(i), value)
			return err
		}},
		{"get", func(ctx context.Context, i int) error {
			got, err := db.Get(ctx, callerKey(i))
			return sameValue(got, value, err)
		}},
		{"locking get on two shards", func(ctx context.Context, i int) error {
			_, err := db.Update(ctx, func(tx *kv.Tx) error {
				_, err := tx.GetMany(ctx, [][]byte{callerKey(i), callerKey(callerCount + i + 1)})
				return err
			})
			return err
		}},
	}
}

func grpcCalls(t *testing.T, c *localcluster.Cluster, value []byte) []largeCall {
	var nodes []api.KVClient
	for _, address := range c.Endpoints() {
		conn, err := grpc.NewClient(address, grpc.WithNoProxy(), grpc.WithTransportCredentials(insecure.NewCredentials()),
			grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(32<<20)))
		check(t, err)
		t.Cleanup(func() { check(t, conn.Close()) })
		nodes = append(nodes, api.NewKVClient(conn))
	}
	repeatable := func(err error) error {
		if grpcstatus.Code(err) == codes.Unavailable {
			return errors.Join(kv.ErrUnavailable, err)
		}
		return err
	}
	return []largeCall{
		{"put", func(ctx context.Context, i int) error {
			_, err := nodes[i%len(nodes)].Put(ctx, &api.PutRequest{Key: callerKey(i), Value: value})
			return repeatable(err)
		}},
		{"get", func(ctx context.Context, i int) error {
			reply, err := nodes[i%len(nodes)].Get(ctx, &api.GetRequest{Key: callerKey(i)})
			return sameValue(reply.GetValue(), value, repeatable(err))
		}},
		{"scan", func(ctx context.Context, i int) error {
			stream, err := nodes[i%len(nodes)].Scan(ctx, &api.ScanRequest{Range: &api.Range{Start: callerKey(i)}, Limit: 2})
			for err == nil {
				_, err = stream.Recv()
			}
			if errors.Is(err, io.EOF) {
				return nil
			}
			return repeatable(err)
		}},
	}
}

func httpCalls(t *testing.T, c *localcluster.Cluster, value []byte) []largeCall {
	client := &http.Client{Transport: &http.Transport{}}
	t.Cleanup(client.CloseIdleConnections)
	encoded := base64.StdEncoding.EncodeToString(value)
	post := func(ctx context.Context, i int, method, value string, least int) error {
		start := fmt.Sprintf(`{"key": %q`, base64.StdEncoding.EncodeToString(callerKey(i)))
		end := "}"
		if value != "" {
			start, end = start+`, "value": "`, `"}`
		}
		body := io.MultiReader(strings.NewReader(start), strings.NewReader(value), strings.NewReader(end))
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+c.Nodes[i%len(c.Nodes)].HTTP+"/kvd.v1.KV/"+method, body)
		if err != nil {
			return err
		}
		req.ContentLength = int64(len(start) + len(value) + len(end))
		req.Header.Set("Content-Type", "application/json")
		response, err := client.Do(req)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		size, err := io.Copy(io.Discard, response.Body)
		switch {
		case response.StatusCode == http.StatusServiceUnavailable:
			return kv.ErrUnavailable
		case response.StatusCode != http.StatusOK || size < int64(least):
			return fmt.Errorf("got %s and %d bytes", response.Status, size)
		}
		return err
	}
	return []largeCall{
		{"put", func(ctx context.Context, i int) error { return post(ctx, i, "Put", encoded, 0) }},
		{"get", func(ctx context.Context, i int) error { return post(ctx, i, "Get", "", len(encoded)) }},
	}
}
