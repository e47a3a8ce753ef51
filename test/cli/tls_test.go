package cli_test

import (
	"encoding/base64"
	"encoding/hex"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kvd-db/kvd/internal/localcluster"
)

func TestCertsCommand(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "certs")
	u := user{t: t}.with("KVD_CA_DIR=" + dir)
	certs := func(args ...string) result { return u.run("kvd", append([]string{"certs"}, args...)...) }
	certs("node", "n1").fails(2, "kvd certs ca")
	certs("ca").ok()
	key, err := os.ReadFile(filepath.Join(dir, "ca.key"))
	check(t, err)
	certs("ca").fails(2, "never overwritten")
	if again, err := os.ReadFile(filepath.Join(dir, "ca.key")); err != nil || string(again) != string(key) {
		t.Fatalf("the CA's key changed (%v)", err)
	}
	certs("node", "n1", "--hosts", "n1.example.com,192.0.2.1").ok()
	certs("node", "n1").fails(2, "kvd certs renew")
	certs("node", "ca.key").fails(2, "exists")
	certs("node", "../n2").fails(2, "cannot be a name")
	certs("node", "n2", "--hosts", "n2:7400").fails(2, "leave out any port")
	certs("node", "n2", "--lifetime", "-1h").fails(2, "at least 1s")
	certs("client", "c").fails(2, "--role")
	certs("client", "c", "--role", "node").fails(2, "--role")
	certs("client", "c", "--role", "root").fails(2, "not a role")
	certs("client", "c", "--role", "admin", "--prefix", "p").fails(2, "cannot be confined")
	certs("client", "c", "--role", "read-only", "--prefix", "").fails(2, "--prefix is empty")
	certs("renew", "c").fails(2, "cannot renew")
	certs("client", "c", "--role", "read-only", "--prefix", `a b&\xff`).ok()
	if out := certs("renew", "c").ok(); !strings.Contains(out, `read-only under a b&\xff,`) {
		t.Errorf("renewal printed %q", out)
	}
	for _, file := range []string{"ca.key", "n1/tls.key", "c/tls.key"} {
		if info, err := os.Stat(filepath.Join(dir, file)); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%s: %v, %v", file, info, err)
		}
	}
	if entries, err := os.ReadDir(dir); err != nil || len(entries) != 4 {
		t.Errorf("the failures left %v (%v)", entries, err)
	}
	u.run("kvd", "serve", "--data-dir", t.TempDir(), "--listen", "0.0.0.0:0").fails(2, "--certs", "--insecure")
}

func TestTheOldCADoesNotRenewAHolderThatHasLeftIt(t *testing.T) {
	t.Parallel()
	u, old, next := user{t: t}, t.TempDir(), t.TempDir()
	u.run("kvd", "certs", "ca", "--ca-dir", old).ok()
	u.run("kvd", "certs", "ca", "--ca-dir", next).ok()
	u.run("kvd", "certs", "node", "n1", "--ca-dir", next).ok()
	check(t, os.CopyFS(filepath.Join(old, "n1"), os.DirFS(filepath.Join(next, "n1"))))
	u.run("kvd", "certs", "renew", "n1", "--ca-dir", old).fails(2, "did not sign", "--ca-dir")
	for _, file := range []string{"n1/ca.crt", "n1/tls.crt"} {
		want, err := os.ReadFile(filepath.Join(next, file))
		check(t, err)
		if got, err := os.ReadFile(filepath.Join(old, file)); err != nil || string(got) != string(want) {
			t.Errorf("the refused renewal changed %s (%v)", file, err)
		}
	}
}

func TestThreeNodesWithTLS(t *testing.T) {
	t.Parallel()
	c, nobody := layOut(t, localcluster.Config{Nodes: 3, TLS: true, Args: []string{"--log-level", "debug"}})
	check(t, c.Start(bounded(t)))
	dir := filepath.Dir(c.AdminCerts)
	nobody = nobody.with("KVD_CA_DIR=" + dir)
	holder := func(name string) user {
		nobody.run("kvd", "certs", "client", name, "--role", "read-write", "--prefix", "hush").ok()
		return nobody.with("KVCTL_CERTS=" + filepath.Join(dir, name))
	}
	admin, shop, other := nobody.with("KVCTL_CERTS="+c.AdminCerts), holder("shop"), holder("other")
	nobody.kvctl("status").fails(7, "requires TLS", "--certs")
	shop.kvctl("init").fails(7, "permission denied", "admin")
	admin.kvctl("init", "--split-at", "hush-n").ok()

	id, committed := shop.transact(func(id string) (steps []result) {
		for _, n := range c.Nodes {
			other.at(n.Address).kvctl("abort", id).fails(7, "belongs to someone else")
		}
		for i, key := range []string{"hush-a", "hush-b", "hush-z"} {
			steps = append(steps, shop.at(c.Nodes[i].Address).kvctl("put", "--txn", id, key, "hush-value"))
		}
		return steps
	})
	shop.kvctl("put", "open", "hush-value").fails(7, "outside its prefix")
	shop.kvctl("put", "hush-a", "hush-again", "--if-absent").fails(6)

	// A restarted node and the running ones meet with renewed certificates.
	for _, name := range []string{"node1", "node2", "node3", "shop"} {
		nobody.run("kvd", "certs", "renew", name, "--lifetime", "1h").ok()
	}
	c.Nodes[0].Kill()
	shop.kvctl("put", "hush-c", "hush-value").ok()
	check(t, c.Start(bounded(t)))
	other.kvctl("resolve", id).fails(7, "belongs to someone else")
	shop.at(c.Nodes[0].Address).kvctl("resolve", id).prints(committed + "\n")
	shop.at(c.Nodes[0].Address).kvctl("get", "hush-c").prints("hush-value\n")
	eventually(t, "node 2 has noticed the renewal", func() bool { return strings.Contains(c.Nodes[1].Log(), "loaded new certificates") })

	for i, n := range c.Nodes {
		check(t, n.Stop(bounded(t)))
		log := n.Log()
		for _, spelling := range []string{"hush", hex.EncodeToString([]byte("hush")), base64.StdEncoding.EncodeToString([]byte("hush-a"))[:5], "104 117 115 104"} {
			if strings.Contains(log, spelling) || !strings.Contains(log, "level=DEBUG") {
				t.Fatalf("the log of node %d holds a key or a value, or is not at debug level:\n%s", i+1, log)
			}
		}
	}
}
