package cli_test

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/loadgen"
	"github.com/kvd-db/kvd/internal/localcluster"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
)

// site is three nodes with TLS and HTTPS, and a holder of each role.
type site struct {
	*localcluster.Cluster
	t *testing.T
	// shop may write under shop/, and viewer may read everything.
	admin, shop, viewer holder
}

// holder uses one certificate, in commands and over HTTPS.
type holder struct {
	user
	browser
	dir string
}

// newSite makes the certificates of a site, and does not start its nodes.
func newSite(t *testing.T) *site {
	c, u := layOut(t, localcluster.Config{Nodes: 3, TLS: true})
	check(t, c.ReserveHTTP())
	ca := filepath.Dir(c.AdminCerts)
	u = u.with("KVD_CA_DIR=" + ca)
	u.run("kvd", "certs", "client", "shop", "--role", "read-write", "--prefix", "shop/").ok()
	u.run("kvd", "certs", "client", "viewer", "--role", "read-only").ok()
	holderOf := func(name string) holder {
		dir := filepath.Join(ca, name)
		return holder{u.with("KVCTL_CERTS=" + dir), newBrowser(t, dir), dir}
	}
	return &site{Cluster: c, t: t, admin: holderOf("admin"), shop: holderOf("shop"), viewer: holderOf("viewer")}
}

func (s *site) open() *kv.DB {
	db, err := kv.Open(bounded(s.t), s.Endpoints(), kv.Certs(s.admin.dir))
	check(s.t, err)
	s.t.Cleanup(func() { _ = db.Close() })
	return db
}

// Each feature is tested in depth elsewhere. This test shows that the features work
// together, as they are deployed. Later steps use the keys of earlier steps.
func TestProductionFeaturesOverTLS(t *testing.T) {
	t.Parallel()
	accounts := loadgen.Data{Prefix: "acct/", Keys: 60, ValueBytes: 20_000} // more than a page
	s := newSite(t)
	check(t, s.Start(bounded(t)))
	s.admin.kvctl("init", "--split-at", string(accounts.Key(30))+",shop/n").ok()

	s.checkVersions()
	s.checkShell()
	s.checkRoles()
	s.checkJSONTransaction()
	s.checkImportAndExport()
	s.checkGuards()
	s.checkLockLimit()
	s.checkRenewal()
	s.checkPages()
	s.checkDashboard()
	file, rows := s.backUpDuringTransfers(accounts)
	s.checkOpenLimit() // last, since it leaves a node full
	s.Kill()
	newSite(t).checkRestore(file, accounts, rows)
}

func (s *site) checkVersions() {
	for _, name := range []string{"kvd", "kvctl"} {
		if said := s.admin.run(name, "--version").ok(); !regexp.MustCompile(`^` + name + ` version \S+ \(go.+ \w+/\w+\)$`).MatchString(said) {
			s.t.Errorf("%s --version said %q", name, said)
		}
	}
}

func (s *site) checkShell() {
	const script = "begin\nput shop/apples 3\nput shop/pears \"a few\"\ncommit\nscan --prefix shop/\n"
	var r result
	eventually(s.t, "no election aborts the script", func() bool {
		r = s.shop.piping(strings.NewReader(script)).kvctl("shell")
		return !r.failedCleanly()
	})
	if !strings.HasSuffix(r.finishes(), "\nshop/apples\t3\nshop/pears\ta few\n") {
		s.t.Fatal(r)
	}
}

func (s *site) checkRoles() {
	s.viewer.kvctl("get", "shop/apples").prints("3\n")
	s.viewer.kvctl("put", "shop/apples", "4").fails(7, "permission denied")
	s.viewer.kvctl("shard", "split", "x").fails(7, "permission denied")
	s.shop.kvctl("scan").fails(7, "outside its prefix")
	s.shop.kvctl("backup", "-").fails(7, "permission denied")
	for _, n := range s.Nodes {
		s.viewer.call(n, "KV/Put", fields{"key": []byte("shop/apples")}).is(http.StatusForbidden, "PERMISSION_DENIED")
		s.shop.call(n, "KV/Get", fields{"key": []byte("payroll")}).is(http.StatusForbidden, "outside its prefix")
		s.shop.call(n, "Cluster/Check", fields{}).is(http.StatusForbidden, "PERMISSION_DENIED")
	}
}

// Each call goes to another node, and the writes to two shards.
func (s *site) checkJSONTransaction() {
	eventually(s.t, "no election aborts the transaction", func() bool {
		begun := s.shop.call(s.Nodes[0], "KV/Begin", fields{})
		if begun.metAnElection() {
			return false
		}
		var reply struct {
			ID string `json:"transaction_id"`
		}
		begun.decode(&reply)
		for _, r := range []response{
			s.shop.call(s.Nodes[1], "KV/Put", fields{"transaction_id": reply.ID, "key": []byte("shop/apples"), "value": []byte("2")}),
			s.shop.call(s.Nodes[2], "KV/Put", fields{"transaction_id": reply.ID, "key": []byte("shop/pears"), "value": []byte("5")}),
			s.shop.call(s.Nodes[1], "KV/Commit", fields{"transaction_id": reply.ID}),
		} {
			if r.metAnElection() {
				s.shop.call(s.Nodes[0], "KV/Rollback", fields{"transaction_id": reply.ID})
				return false
			}
			r.is(http.StatusOK, "commit_timestamp")
		}
		return true
	})
	s.shop.kvctl("scan", "--prefix", "shop/").prints("shop/apples\t2\nshop/pears\t5\n")
}

func (s *site) checkImportAndExport() {
	var table strings.Builder
	table.WriteString("key,value,escaped\n")
	for i := range 2000 {
		fmt.Fprintf(&table, "shop/%c/%04d,\\x00\\xff%d,true\n", "az"[i/1000], i, i)
	}
	s.shop.kvctl("del", "--prefix", "shop/").ok()
	s.shop.piping(strings.NewReader(table.String())).kvctl("import", "-", "--format", "csv").finishes()
	lines := filepath.Join(s.t.TempDir(), "shop.jsonl")
	s.viewer.kvctl("export", lines).finishes()
	s.shop.kvctl("del", "--prefix", "shop/").ok()
	s.viewer.kvctl("import", lines).fails(7, "permission denied", "Nothing was applied")
	s.shop.kvctl("import", lines).finishes()
	if got := s.shop.kvctl("export", "--prefix", "shop/", "--format", "csv").finishes(); got != table.String() {
		s.t.Fatalf("the round trip gave %d bytes for %d: %.200q", len(got), table.Len(), got)
	}
}

func (s *site) checkGuards() {
	n := s.Nodes[0]
	s.shop.call(n, "KV/Put", fields{"key": []byte("shop/big"), "value": make([]byte, 4<<20+1)}).is(http.StatusTooManyRequests, "TOO_LARGE")
	s.shop.kvctl("get", "shop/big").fails(1)

	// The body is announced and never sent, so the refusal cannot have waited for it.
	silence, unblock, err := os.Pipe()
	check(s.t, err)
	defer unblock.Close()
	huge := s.shop.request(n, http.MethodPost, "/kvd.v1.KV/Put", silence)
	huge.ContentLength = 1 << 30
	s.shop.send(huge).is(http.StatusRequestEntityTooLarge, "24 MiB")

	foreign := s.admin.request(n, http.MethodPost, "/kvd.v1.KV/Begin", nil)
	foreign.Header.Set("Origin", "https://example.com")
	s.admin.send(foreign).is(http.StatusForbidden, "another origin")
}

// Of the limits on locks, the one on ranges takes the least memory to reach.
func (s *site) checkLockLimit() {
	const limit = 4096
	ctx, db := bounded(s.t), s.open()
	var locked int
	_, err := db.Update(ctx, func(tx *kv.Tx) error {
		for locked = 0; locked <= limit; locked++ {
			for _, err := range tx.Scan(ctx, kv.Prefix(fmt.Appendf(nil, "void/%04d/", locked))) {
				if err != nil {
					return err
				}
			}
		}
		return nil
	})
	if !errors.Is(err, kv.ErrTooLarge) || locked != limit {
		s.t.Fatalf("after locking %d ranges: %v", locked, err)
	}
	s.admin.kvctl("del", "void/0000/freed").ok()
}

func (s *site) checkOpenLimit() {
	const limit, callers = 65536, 64
	// A call without a deadline reports a busy node once RetryFor has passed.
	settings := client.Settings{Certs: s.shop.dir, Reach: client.OnlyGiven, ConnectFor: time.Minute, RetryFor: time.Millisecond}
	c, err := client.Open(bounded(s.t), s.Endpoints()[:1], settings)
	check(s.t, err)
	defer c.Close()
	request := wire.BeginRequest{IdleTimeout: time.Hour}
	first, err := c.Begin(bounded(s.t), request)
	check(s.t, err)

	var opened atomic.Int64
	var refused atomic.Bool
	var group sync.WaitGroup
	inTime := bounded(s.t)
	for range callers {
		group.Go(func() {
			for tries := 0; tries < limit && opened.Load() < limit && !refused.Load() && inTime.Err() == nil; tries++ {
				if _, err := c.Begin(s.t.Context(), request); err == nil {
					opened.Add(1)
				} else if errors.Is(err, kv.ErrUnavailable) && strings.Contains(err.Error(), "limit of 65536 open transactions") {
					refused.Store(true)
				}
			}
		})
	}
	group.Wait()
	if !refused.Load() || opened.Load() >= limit {
		s.t.Fatalf("%d more transactions were opened; refused: %v", opened.Load(), refused.Load())
	}

	s.shop.kvctl("put", "shop/elsewhere", "1").ok() // through another node
	check(s.t, c.Attach(first).Rollback(bounded(s.t)))
	_, err = c.Begin(bounded(s.t), request)
	check(s.t, err)
}

func (s *site) checkRenewal() {
	for _, n := range s.Nodes {
		before := s.viewer.get(n, "/healthz").expiry
		s.admin.run("kvd", "certs", "renew", filepath.Base(n.Dir), "--lifetime", "24h").ok()
		r := s.viewer.get(n, "/metrics")
		if r.expiry.Equal(before) || time.Until(r.expiry) > 24*time.Hour {
			s.t.Errorf("after a renewal for a day, %s shows a certificate that ends at %v", n.HTTP, r.expiry)
		}
		if got := r.metric("kvd_certificate_expiry_timestamp_seconds"); int64(got) != r.expiry.Unix() {
			s.t.Errorf("the metric says %v of a certificate that ends at %d", got, r.expiry.Unix())
		}
	}
}

func (s *site) checkPages() {
	commits := 0.0
	for _, n := range s.Nodes {
		s.shop.get(n, "/healthz").is(http.StatusOK, "ok")
		eventually(s.t, "the node is ready", func() bool { return s.shop.get(n, "/readyz").status == http.StatusOK })
		commits += s.viewer.get(n, "/metrics").metric("kvd_commits_total")
		for path, phrase := range map[string]string{"/debug/pprof/": "goroutine", "/": "<title>kvd</title>", "/dashboard/main.js": "import ", "/dashboard/state": `"shards"`} {
			s.admin.get(n, path).is(http.StatusOK, phrase)
			s.shop.get(n, path).is(http.StatusForbidden, "admin certificate")
			s.viewer.get(n, path).is(http.StatusForbidden, "admin certificate")
		}
		if r, err := s.admin.withoutCertificate().try(s.admin.request(n, http.MethodGet, "/healthz", nil)); err == nil {
			s.t.Errorf("without a certificate, %s", r)
		}
	}
	if commits < 4 {
		s.t.Errorf("the nodes count %v commits after a script, a transaction and two imports", commits)
	}
}

func (s *site) checkDashboard() {
	type node struct{ Activity *struct{ Commits int } }
	eventually(s.t, "one node's dashboard has the activity of all", func() bool {
		var state struct {
			Health string
			Nodes  []node
			Shards []group
		}
		s.admin.get(s.Nodes[2], "/dashboard/state").decode(&state)
		if len(state.Nodes) != 3 || len(state.Shards) != 3 || state.Shards[2].Start != "shop/n" {
			s.t.Fatalf("the dashboard shows %+v", state)
		}
		return state.Health == "healthy" && !slices.ContainsFunc(state.Nodes, func(n node) bool { return n.Activity == nil })
	})
}

// backUpDuringTransfers returns the file, and the rows at its timestamp.
func (s *site) backUpDuringTransfers(accounts loadgen.Data) (file string, rows []string) {
	ctx, db := bounded(s.t), s.open()
	transfer, err := accounts.Operation(loadgen.Transfer, loadgen.KVD{DB: db})
	check(s.t, err)
	check(s.t, accounts.Load(ctx, loadgen.KVD{DB: db}))
	file = filepath.Join(s.t.TempDir(), "backup")
	var taken result
	var warm error
	_, err = loadgen.Run(ctx, transfer, loadgen.Plan{Clients: 4, During: func() {
		warm = transfer(ctx) // By the end of this transfer, the other clients are under way.
		taken = s.viewer.kvctl("backup", file)
	}})
	check(s.t, errors.Join(err, warm))
	at, err := strconv.ParseInt(strings.TrimSpace(strings.TrimPrefix(taken.finishes(), "backed up 2060 rows as of ")), 10, 64)
	check(s.t, err)
	check(s.t, db.ViewAt(ctx, kv.Timestamp(at), func(snapshot *kv.Snapshot) (err error) { rows, err = rowsOf(ctx, snapshot); return err }))
	check(s.t, db.Close())
	return file, rows
}

func (s *site) checkRestore(file string, accounts loadgen.Data, want []string) {
	s.admin.run("kvd", "restore", file, "--data-dir", s.Nodes[0].Dir).finishes()
	check(s.t, s.Nodes[0].Start(bounded(s.t)))
	check(s.t, s.Start(bounded(s.t)))
	eventually(s.t, "every group has three replicas", func() bool {
		now := s.admin.status()
		return now.Health == "healthy" && !slices.ContainsFunc(append(now.Shards, now.Catalog), func(g group) bool { return len(g.Replicas) != 3 })
	})
	s.admin.awaitAgreement()

	// What is read now can only have come through the copies.
	s.Nodes[0].Kill()
	ctx, db := bounded(s.t), s.open()
	check(s.t, accounts.Audit(ctx, loadgen.KVD{DB: db}))
	var got []string
	check(s.t, db.View(ctx, func(snapshot *kv.Snapshot) (err error) { got, err = rowsOf(ctx, snapshot); return err }))
	if !slices.Equal(got, want) {
		s.t.Fatalf("the %d restored rows are not the %d of the backup's timestamp", len(got), len(want))
	}
	s.shop.kvctl("put", "shop/new", "1").ok()
}
