package cli_test

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/localcluster"
)

// browser speaks HTTPS as curl does: it checks the host that it dials, and
// makes a new connection for each request.
type browser struct {
	test *testing.T
	tls  *tls.Config
}

func newBrowser(t *testing.T, dir string) browser {
	pair, err := tls.LoadX509KeyPair(filepath.Join(dir, "tls.crt"), filepath.Join(dir, "tls.key"))
	check(t, err)
	ca, err := os.ReadFile(filepath.Join(dir, "ca.crt"))
	check(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(ca)
	return browser{t, &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{pair}}}
}

func (b browser) withoutCertificate() browser {
	return browser{b.test, &tls.Config{RootCAs: b.tls.RootCAs}}
}

func (b browser) request(n *localcluster.Node, method, path string, body io.Reader) *http.Request {
	req, err := http.NewRequestWithContext(bounded(b.test), method, "https://"+n.HTTP+path, body)
	check(b.test, err)
	req.Header.Set("Content-Type", "application/json")
	return req
}

func (b browser) try(req *http.Request) (response, error) {
	transport := &http.Transport{TLSClientConfig: b.tls}
	defer transport.CloseIdleConnections()
	reply, err := transport.RoundTrip(req)
	if err != nil {
		return response{}, err
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	return response{b.test, req.URL.String(), reply.StatusCode, string(body), reply.TLS.PeerCertificates[0].NotAfter}, err
}

func (b browser) send(req *http.Request) response {
	b.test.Helper()
	r, err := b.try(req)
	check(b.test, err)
	return r
}

func (b browser) get(n *localcluster.Node, path string) response {
	b.test.Helper()
	return b.send(b.request(n, http.MethodGet, path, nil))
}

// fields is a JSON request. A []byte becomes base64, as the API wants it.
type fields map[string]any

func (b browser) call(n *localcluster.Node, method string, request fields) response {
	b.test.Helper()
	body, err := json.Marshal(request)
	check(b.test, err)
	return b.send(b.request(n, http.MethodPost, "/kvd.v1."+method, bytes.NewReader(body)))
}

type response struct {
	t      *testing.T
	url    string
	status int
	body   string
	// expiry is that of the certificate that the node showed.
	expiry time.Time
}

func (r response) String() string { return fmt.Sprintf("%s: %d %.1000s", r.url, r.status, r.body) }

func (r response) is(status int, phrase string) {
	r.t.Helper()
	if r.status != status || !strings.Contains(r.body, phrase) {
		r.t.Fatalf("want %d and %q from %s", status, phrase, r)
	}
}

func (r response) decode(into any) {
	r.t.Helper()
	r.is(http.StatusOK, "")
	check(r.t, json.Unmarshal([]byte(r.body), into))
}

// metAnElection reports the failures that a change of leader can cause.
func (r response) metAnElection() bool {
	return regexp.MustCompile(`"reason": ?"(ABORTED|UNAVAILABLE|COMMIT_UNKNOWN)"`).MatchString(r.body)
}

func (r response) metric(name string) float64 {
	r.t.Helper()
	r.is(http.StatusOK, "\n"+name+" ")
	_, rest, _ := strings.Cut(r.body, "\n"+name+" ")
	text, _, _ := strings.Cut(rest, "\n")
	value, err := strconv.ParseFloat(text, 64)
	check(r.t, err)
	return value
}
