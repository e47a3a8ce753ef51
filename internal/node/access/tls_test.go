package access_test

import (
	"crypto/tls"
	"errors"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/embedded"
	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/localcluster"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func (w world) read(p certs.Principal, file string) []byte {
	data, err := os.ReadFile(filepath.Join(w.certsOf(p), file))
	w.ok(err)
	return data
}

func (w world) write(p certs.Principal, file string, parts ...[]byte) {
	w.ok(os.WriteFile(filepath.Join(w.certsOf(p), file), slices.Concat(parts...), 0o600))
}

func TestEndsThatDoNotFitSayWhy(t *testing.T) {
	t.Parallel()
	w, other := newWorld(t, node.Tuning{}), newAuthority(t)
	address := w.node.Address()
	w.fails(errOf(w.open(address, "")), txn.Denied, "requires TLS")
	w.fails(errOf(w.open(w.start(node.Config{}).Address(), w.certsOf(admin))), txn.Denied, "does not use TLS")
	w.fails(errOf(w.open(address, other.certsOf(admin))), txn.Denied, "unknown authority")
	other.write(admin, certs.BundleFile, other.read(admin, certs.BundleFile), w.read(admin, certs.BundleFile))
	w.fails(errOf(w.open(address, other.certsOf(admin))), txn.Denied, "refused our certificate")
	w.fails(errOf(w.open(address, w.dir)), txn.Invalid, "no tls.crt")

	plain, err := grpc.NewClient(address, grpc.WithNoProxy(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	w.ok(err)
	if _, err := api.NewClusterClient(plain).Status(w.ctx, &api.StatusRequest{}); errors.Join(err, plain.Close()) == nil {
		t.Error("plain gRPC was served")
	}
	for _, port := range []string{address, w.node.HTTPAddress()} {
		old, anonymous := w.store(admin).ClientConfig(), w.store(admin).ClientConfig()
		old.MinVersion, old.MaxVersion, anonymous.GetClientCertificate = tls.VersionTLS12, tls.VersionTLS12, nil
		for _, config := range []*tls.Config{old, anonymous} {
			conn, err := (&tls.Dialer{Config: config}).DialContext(w.ctx, "tcp", port)
			if err == nil {
				err = errors.Join(errOf(conn.Read(make([]byte, 1))), conn.Close())
			}
			if alert, ok := errors.AsType[*net.OpError](err); !ok || alert.Op != "remote error" {
				t.Errorf("an old or anonymous client of %s got %v", port, err)
			}
		}
	}
}

func TestAClientIsNeverTakenForANode(t *testing.T) {
	t.Parallel()
	w := newWorld(t, node.Tuning{})
	w.ok(errOf(w.dial(w.store(server), rpc.PeerPort)))
	for _, p := range everyRole[1:] {
		w.fails(errOf(w.dial(w.store(p), rpc.PeerPort)), txn.Denied, "only a node's certificate")
	}
	w.fails(errOf(node.Start(w.ctx, node.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Certs: w.certsOf(admin)})), txn.Invalid, "certificate of a client")

	w.ok(errOf(w.authority.Issue(certs.Principal{Name: certs.ServerName, Role: certs.Admin}, []string{certs.ServerName}, time.Hour)))
	inner, err := new(net.ListenConfig).Listen(w.ctx, "tcp", "127.0.0.1:0")
	w.ok(err)
	posing := rpc.Listen(inner, rpc.Service{Certs: w.store(certs.Principal{Name: certs.ServerName}), MaxClients: 1})
	defer func() { w.ok(posing.Close()) }()
	w.fails(errOf(w.open(inner.Addr().String(), w.certsOf(writer))), txn.Denied, "not that of a node")
}

func (w world) servedExpiry() time.Time {
	conn, err := (&tls.Dialer{Config: w.store(admin).ClientConfig()}).DialContext(w.ctx, "tcp", w.node.Address())
	w.ok(err)
	defer func() { _ = conn.Close() }()
	return conn.(*tls.Conn).ConnectionState().PeerCertificates[0].NotAfter
}

func TestRenewalAndHalfWrittenFiles(t *testing.T) {
	t.Parallel()
	w := newWorld(t, node.Tuning{})
	before := w.servedExpiry()
	renewed, err := w.authority.Renew(server.Name, 5*time.Hour)
	w.ok(err)
	if !w.servedExpiry().Equal(renewed.Expires) || !renewed.Expires.After(before) {
		t.Fatalf("the node serves a certificate until %v, not %v", w.servedExpiry(), renewed.Expires)
	}
	for _, file := range []string{certs.BundleFile, certs.CertFile, certs.KeyFile} {
		whole := w.read(server, file)
		for _, broken := range [][]byte{nil, whole[:len(whole)/2], w.read(admin, certs.KeyFile)} {
			w.write(server, file, broken)
			if !w.servedExpiry().Equal(renewed.Expires) {
				t.Errorf("a broken %s changed the certificate", file)
			}
		}
		w.write(server, file, whole)
	}
}

func TestConnectionsEndWithTheirTrust(t *testing.T) {
	t.Parallel()
	w, other := newWorld(t, node.Tuning{}), newAuthority(t)
	own := w.read(server, certs.BundleFile)
	both := slices.Concat(own, other.read(admin, certs.BundleFile))
	other.write(admin, certs.BundleFile, both)
	w.write(server, certs.BundleFile, both)
	guest, err := w.dial(other.store(admin), rpc.ClientPort)
	w.ok(err)
	lasting, err := w.dial(w.store(admin), rpc.ClientPort)
	w.ok(err)
	w.write(server, certs.BundleFile, own)
	w.eventually("the link under the removed CA breaks", guest.Broken)

	var brief *rpc.Link
	w.eventually("a short-lived certificate is used in time", func() bool {
		w.ok(errOf(w.authority.Renew(writer.Name, 2*time.Second)))
		store, err := certs.Open(w.certsOf(writer), nil)
		if err == nil {
			brief, err = w.dial(store, rpc.ClientPort)
		}
		return err == nil
	})
	w.ok(errOf(w.authority.Renew(reader.Name, 3*time.Second)))
	conn := w.grpc(reader)
	conn.Connect()
	w.eventually("gRPC connects", func() bool { return conn.GetState() > connectivity.Connecting })
	w.eventually("the link breaks", brief.Broken)
	w.eventually("the gRPC connection breaks", func() bool { return conn.GetState() != connectivity.Ready })
	if lasting.Broken() {
		t.Error("a link with a good certificate was dropped")
	}
}

func TestEmbeddedNeedsCertsOrConsentBeyondLoopback(t *testing.T) {
	t.Parallel()
	w := newAuthority(t)
	for _, address := range []string{":0", "0.0.0.0:0", "[::]:0", "192.0.2.1:7400"} {
		w.fails(errOf(embedded.Open(w.ctx, t.TempDir(), embedded.Listen(address))), txn.Invalid, "not a loopback address")
	}
	w.fails(errOf(embedded.Open(w.ctx, t.TempDir(), embedded.Certs(w.certsOf(server)), embedded.Insecure())), txn.Invalid, "contradict")

	port, err := localcluster.ReservePort()
	w.ok(err)
	defer port.Release()
	db, err := embedded.Open(w.ctx, t.TempDir(), embedded.Listen(port.Address()), embedded.Certs(w.certsOf(server)))
	w.ok(err)
	defer func() { w.ok(db.Close()) }()
	w.ok(errOf(db.Put(w.ctx, []byte("k"), []byte("v"))))
	var remote *kv.DB
	w.eventually("the port answers", func() bool {
		remote, err = kv.Open(w.ctx, []string{port.Address()}, kv.Certs(w.certsOf(reader)))
		return !errors.Is(err, kv.ErrUnavailable)
	})
	w.ok(err)
	defer func() { w.ok(remote.Close()) }()
	w.ok(remote.View(w.ctx, func(s *kv.Snapshot) error { return errOf(s.Get(w.ctx, []byte("k"))) }))
	if _, err := remote.Delete(w.ctx, []byte("k")); !errors.Is(err, kv.ErrPermissionDenied) {
		t.Errorf("a reader's delete gave %v", err)
	}
}
