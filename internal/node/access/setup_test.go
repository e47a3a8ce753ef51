package access_test

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const prefix = "m/"

var (
	server       = certs.Principal{Name: "n1", Role: certs.Node}
	admin        = certs.Principal{Name: "root", Role: certs.Admin}
	writer       = certs.Principal{Name: "writer", Role: certs.ReadWrite}
	reader       = certs.Principal{Name: "reader", Role: certs.ReadOnly}
	tenant       = certs.Principal{Name: "tenant", Role: certs.ReadWrite, Prefix: prefix}
	tenantReader = certs.Principal{Name: "tenant-reader", Role: certs.ReadOnly, Prefix: prefix}
	stranger     = certs.Principal{Name: "stranger", Role: certs.ReadWrite}
	everyRole    = []certs.Principal{server, admin, writer, reader, tenant, tenantReader}
)

// world is a CA, and a node under it with shards below, in and above the prefix.
type world struct {
	*testing.T
	ctx       context.Context
	dir       string
	authority *certs.Authority
	node      *node.Node
	keys      *atomic.Int64
}

func newAuthority(t *testing.T) world {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	w := world{T: t, ctx: ctx, dir: t.TempDir(), keys: new(atomic.Int64)}
	var err error
	w.authority, err = certs.NewAuthority(w.dir, 24*time.Hour)
	w.ok(err)
	for _, p := range append([]certs.Principal{stranger}, everyRole...) {
		w.ok(errOf(w.authority.Issue(p, nil, time.Hour)))
	}
	return w
}

func newWorld(t *testing.T, tuning node.Tuning) world {
	w := newAuthority(t)
	w.node = w.start(node.Config{Certs: w.certsOf(server), Tuning: tuning})
	return w
}

func (w world) start(config node.Config) *node.Node {
	config.Dir, config.FS, config.Listen, config.HTTP.Listen = "data", vfs.NewMem(), "127.0.0.1:0", "127.0.0.1:0"
	config.Init = &wire.InitRequest{SplitAt: [][]byte{[]byte("b-secret"), []byte(prefix + "z"), []byte("x-secret")}}
	n, err := node.Start(w.ctx, config)
	w.ok(err)
	w.Cleanup(func() { w.ok(n.Close()) })
	return n
}

func (w world) ok(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w world) fails(err error, code txn.Code, words string) {
	w.Helper()
	if err == nil || txn.CodeOf(err) != code || !strings.Contains(err.Error(), words) {
		w.Fatalf("got %v; want %v with %q", err, code, words)
	}
}

func errOf[T any](_ T, err error) error { return err }

func (w world) eventually(what string, holds func() bool) {
	w.Helper()
	for !holds() {
		if !tasks.Sleep(w.ctx, 10*time.Millisecond) {
			w.Fatalf("gave up waiting until %s", what)
		}
	}
}

// freshKey is one that nobody has locked, and that begins no other.
func (w world) freshKey(prefix string) []byte {
	return fmt.Appendf(nil, "%s%06d", prefix, w.keys.Add(1))
}

func put(key []byte) txn.Write { return txn.Write{Op: txn.Put, Key: key, Value: []byte("1")} }

func (w world) certsOf(p certs.Principal) string { return filepath.Join(w.dir, p.Name) }

func (w world) store(p certs.Principal) *certs.Store {
	store, err := certs.Open(w.certsOf(p), nil)
	w.ok(err)
	return store
}

func (w world) open(address, certsDir string) (*client.Client, error) {
	c, err := client.Open(w.ctx, []string{address}, client.Settings{Certs: certsDir, ConnectFor: time.Minute})
	if err == nil {
		w.Cleanup(func() { w.ok(c.Close()) })
	}
	return c, err
}

func (w world) client(p certs.Principal) *client.Client {
	c, err := w.open(w.node.Address(), w.certsOf(p))
	w.ok(err)
	return c
}

// dial tries again if a loaded machine was too slow to answer.
func (w world) dial(store *certs.Store, port rpc.Port) (link *rpc.Link, err error) {
	w.eventually("the node answers", func() bool {
		link, err = rpc.Dial(w.ctx, w.node.Address(), port, store)
		return err == nil || !strings.Contains(err.Error(), "in time") && !strings.Contains(err.Error(), "timeout")
	})
	if err == nil {
		w.Cleanup(func() { w.ok(link.Close()) })
	}
	return link, err
}

// link sends requests as they are, without a client's own checks.
func (w world) link(p certs.Principal) rpc.Caller {
	cluster, store := w.client(p).Cluster(), w.store(p)
	var link *rpc.Link
	return rpc.CallerFunc(func(ctx context.Context, req rpc.Request) (body []byte, err error) {
		req.Cluster = cluster
		w.eventually("a request is answered", func() bool {
			if link == nil || link.Broken() {
				link, err = w.dial(store, rpc.ClientPort)
				w.ok(err)
			}
			body, err = link.Call(ctx, req)
			return err == nil || !rpc.Undelivered(err) && !errors.Is(err, txn.Unavailable)
		})
		return body, err
	})
}

func (w world) grpc(p certs.Principal) *grpc.ClientConn {
	conn, err := grpc.NewClient(w.node.Address(), grpc.WithNoProxy(), grpc.WithTransportCredentials(credentials.NewTLS(w.store(p).ClientConfig())))
	w.ok(err)
	w.Cleanup(func() { _ = conn.Close() })
	return conn
}
