package web_test

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/node"
)

func TestTransaction(t *testing.T) {
	t.Parallel()
	u := visit(t, start(t, node.Config{}), nil).awaitReady()
	id := u.begin()
	u.call("Put", `{`+id+`, "key": %s, "value": %s}`, "alice", "9").is(200)
	u.call("Put", `{`+id+`, "key": %s, "value": %s}`, "zoe", "11").is(200)
	u.call("Scan", `{`+id+`}`).is(200, `"YWxpY2U="`, `"MTE="`)
	u.call("Get", `{"key": %s}`, "alice").is(404, "KEY_NOT_FOUND")
	u.call("Commit", `{`+id+`}`).is(200, `"commit_timestamp"`)
	u.call("Get", `{"key": %s}`, "alice").is(200, `"OQ=="`)
	u.call("Put", `{`+id+`, "key": %s}`, "late").is(400, "TRANSACTION_DONE")
	u.call("Scan", `{"for_update": true}`).is(400, `"error"`, "INVALID")
	u.send("POST", "/kvd.v1.KV/Scan", nil, "Kvd-Cluster", "1").is(400, "WRONG_CLUSTER")

	holder, waiter := u.begin(), u.begin()
	u.call("Get", `{`+holder+`, "key": %s, "for_update": true}`, "zoe").is(200)
	u.send("POST", "/kvd.v1.KV/Get", strings.NewReader(`{`+waiter+`, "key": "em9l"}`), "Grpc-Timeout", "500m").is(409, "ABORTED")
}

func TestScanIsALinePerMessage(t *testing.T) {
	t.Parallel()
	u := visit(t, start(t, node.Config{}), nil).awaitReady()
	for _, key := range []string{"a", "b", "z"} {
		u.call("Put", `{"key": %s, "value": %s}`, key, strings.Repeat(key, 400<<10)).is(200)
	}
	keys := ""
	for line := range strings.Lines(u.call("Scan", `{}`).is(200).body) {
		var message struct {
			Result struct{ Pairs []struct{ Key []byte } }
		}
		check(t, json.Unmarshal([]byte(line), &message))
		for _, pair := range message.Result.Pairs {
			keys += string(pair.Key)
		}
		keys += "|"
	}
	if keys != "a|b|z|" {
		t.Errorf("the lines held %s", keys)
	}
}

type spaces struct{}

func (spaces) Read(p []byte) (int, error) { return copy(p, strings.Repeat(" ", len(p))), nil }

func TestRefusalsApplyNothing(t *testing.T) {
	t.Parallel()
	u := visit(t, start(t, node.Config{}), nil).awaitReady()
	const path, put = "/kvd.v1.KV/Put", `{"key": "YQ==", "value": "YQ=="}`
	for _, body := range []string{`{"key": "YQ==", "valeu": "YQ=="}`, `{"key": "a!"}`, put + put, put[:20], `[]`, "\xff"} {
		u.call("Put", body).is(400, "INVALID")
	}
	for _, kind := range []string{"", "text/plain", "application/x-www-form-urlencoded", "text/plain; a=application/json"} {
		u.send("POST", path, strings.NewReader(put), "Content-Type", kind).is(415, "INVALID")
	}
	u.send("GET", path, strings.NewReader(put)).is(405, "INVALID")
	u.send("POST", path+"?transaction_id=1", strings.NewReader(put)).is(400, "INVALID")
	u.send("POST", path, strings.NewReader(put), "Grpc-Timeout", "soon").is(400, "INVALID")
	u.call("Putt", put).is(404, "INVALID")
	u.send("POST", path, io.MultiReader(strings.NewReader(put), io.LimitReader(spaces{}, 24<<20))).is(413, "TOO_LARGE")

	for _, header := range [][2]string{
		{"Host", "rebound.example"}, {"Host", "localhost.rebound.example:8400"}, {"Host", "127.0.0.1.rebound.example"},
		{"Origin", "http://other.example"}, {"Origin", "null"}, {"Origin", "http://127.0.0.1:1"},
		{"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"},
	} {
		u.send("POST", path, strings.NewReader(put), header[:]...).is(403, "DENIED")
		for _, page := range []string{"/", "/dashboard/state", "/metrics"} {
			u.get(page, header[:]...).is(403)
		}
	}
	u.call("Get", `{"key": %s}`, "a").is(404, "KEY_NOT_FOUND")

	u.get("/", "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document").is(200, "<title>")
	u.get("/dashboard/state", "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document").is(403)
	u.get("/healthz", "Host", "LOCALHOST:1").is(200)
	u.get("/healthz", "Host", "[::1]:8400").is(200)
	u.send("POST", path, strings.NewReader(put), "Origin", u.url, "Sec-Fetch-Site", "same-origin", "Content-Type", "application/json; charset=utf-8").is(200)
}

func TestEveryMethodHasItsRoute(t *testing.T) {
	t.Parallel()
	u := visit(t, start(t, node.Config{}), nil).awaitReady()
	services := api.File_kvd_proto.Services()
	for i := range services.Len() {
		for k, methods := 0, services.Get(i).Methods(); k < methods.Len(); k++ {
			path := fmt.Sprintf("/%s/%s", services.Get(i).FullName(), methods.Get(k).Name())
			u.send("POST", path, strings.NewReader(`{"nope": 1}`)).is(400, "unknown field")
		}
	}
}

// authority returns the directory of a node's certificate, and a way to make clients'.
func authority(t *testing.T) (string, func(certs.Principal) *tls.Config) {
	ca, err := certs.NewAuthority(filepath.Join(t.TempDir(), "ca"), time.Hour)
	check(t, err)
	own, err := ca.Issue(certs.Principal{Name: "node", Role: certs.Node}, nil, time.Hour)
	check(t, err)
	return own.Dir, func(p certs.Principal) *tls.Config {
		issued, err := ca.Issue(p, nil, time.Hour)
		check(t, err)
		store, err := certs.Open(issued.Dir, nil)
		check(t, err)
		return store.ClientConfig()
	}
}

func TestRoles(t *testing.T) {
	t.Parallel()
	dir, as := authority(t)
	n := start(t, node.Config{Certs: dir, HTTP: node.HTTPConfig{Profiles: http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})}})
	adminTLS := as(certs.Principal{Name: "admin", Role: certs.Admin})
	admin := visit(t, n, adminTLS).awaitReady()
	writer := visit(t, n, as(certs.Principal{Name: "writer", Role: certs.ReadWrite, Prefix: "app/"}))
	reader := visit(t, n, as(certs.Principal{Name: "reader", Role: certs.ReadOnly}))
	for _, page := range []string{"/", "/dashboard/state", "/dashboard/main.js", "/debug/pprof/heap"} {
		admin.get(page).is(200)
		writer.get(page).is(403, "DENIED")
		reader.get(page).is(403, "DENIED")
	}
	for _, page := range []string{"/metrics", "/healthz"} {
		reader.get(page).is(200)
	}
	writer.call("Put", `{"key": %s}`, "app/a").is(200)
	writer.call("Put", `{"key": %s}`, "other").is(403, "DENIED")
	writer.call("Scan", `{}`).is(403, "DENIED")
	reader.call("Put", `{"key": %s}`, "app/a").is(403, "DENIED")
	reader.call("Get", `{"key": %s}`, "app/a").is(200)
	writer.call("Commit", `{`+admin.begin()+`}`).is(403, "DENIED")
	admin.get("/healthz", "Host", certs.ServerName).is(200)
	admin.get("/healthz", "Host", "rebound.example").is(403)

	visit(t, n, nil).get("/metrics").is(400)
	stranger := visit(t, n, &tls.Config{RootCAs: adminTLS.RootCAs})
	if response, err := stranger.client.Get(stranger.url + "/healthz"); err == nil {
		t.Errorf("without a certificate, got %s (%v)", response.Status, response.Body.Close())
	}
}

func TestOtherAddressesNeedCertificates(t *testing.T) {
	t.Parallel()
	n, err := node.Start(t.Context(), node.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", HTTP: node.HTTPConfig{Listen: "0.0.0.0:0"}})
	if err == nil {
		check(t, n.Close())
	}
	if err == nil || !strings.Contains(err.Error(), "--insecure") {
		t.Errorf("got %v", err)
	}
}
