package web_test

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/goleak"

	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// start runs a node, by default as a cluster of one and with a second shard from "n" on.
func start(t *testing.T, config node.Config) *node.Node {
	t.Helper()
	config.Dir, config.Listen, config.HTTP.Listen = t.TempDir(), cmp.Or(config.Listen, "127.0.0.1:0"), "127.0.0.1:0"
	if len(config.Join) == 0 {
		config.Init = &wire.InitRequest{SplitAt: [][]byte{[]byte("n")}}
	}
	config.FS = cmp.Or[vfs.FS](config.FS, vfs.NewMem())
	n, err := node.Start(t.Context(), config)
	check(t, err)
	t.Cleanup(func() { check(t, n.Close()) })
	return n
}

type user struct {
	t      *testing.T
	url    string
	client *http.Client
}

func visit(t *testing.T, n *node.Node, secure *tls.Config) user {
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: secure}, Timeout: time.Minute}
	t.Cleanup(client.CloseIdleConnections)
	if secure != nil {
		return user{t, "https://" + n.HTTPAddress(), client}
	}
	return user{t, "http://" + n.HTTPAddress(), client}
}

type answer struct {
	t      *testing.T
	status int
	header http.Header
	body   string
}

// send takes headers as names and values in turn.
func (u user) send(method, path string, body io.Reader, headers ...string) answer {
	u.t.Helper()
	req, err := http.NewRequestWithContext(context.Background(), method, u.url+path, body)
	check(u.t, err)
	req.Header.Set("Content-Type", "application/json")
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	req.Host = req.Header.Get("Host")
	response, err := u.client.Do(req)
	check(u.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	check(u.t, err)
	return answer{u.t, response.StatusCode, response.Header, string(text)}
}

func (u user) get(path string, headers ...string) answer {
	u.t.Helper()
	return u.send(http.MethodGet, path, nil, headers...)
}

// call posts to a method of KV. The arguments of the format are put in base64.
func (u user) call(method, format string, args ...string) answer {
	u.t.Helper()
	for _, arg := range args {
		format = strings.Replace(format, "%s", fmt.Sprintf("%q", base64.StdEncoding.EncodeToString([]byte(arg))), 1)
	}
	return u.send(http.MethodPost, "/kvd.v1.KV/"+method, strings.NewReader(format))
}

// begin returns the field that names a new transaction.
func (u user) begin() string {
	u.t.Helper()
	var reply struct {
		ID string `json:"transaction_id"`
	}
	check(u.t, json.Unmarshal([]byte(u.call("Begin", "").is(http.StatusOK).body), &reply))
	return fmt.Sprintf(`"transaction_id": %q`, reply.ID)
}

func (a answer) is(status int, phrases ...string) answer {
	a.t.Helper()
	if a.status != status {
		a.t.Fatalf("got status %d, want %d: %.500s", a.status, status, a.body)
	}
	for _, phrase := range phrases {
		if !strings.Contains(a.body, phrase) {
			a.t.Fatalf("%q is not in: %.500s", phrase, a.body)
		}
	}
	return a
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for !holds() {
		if !tasks.Sleep(ctx, 20*time.Millisecond) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (u user) awaitReady() user {
	u.t.Helper()
	eventually(u.t, "the node is ready", func() bool { return u.get("/readyz").status == http.StatusOK })
	return u
}
