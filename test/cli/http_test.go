package cli_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"syscall"
	"testing"
)

// serveWithJSONLog runs a lone node until it logs the message last. It returns
// the URL that it logged, if any, and its messages.
func serveWithJSONLog(t *testing.T, listen, last string, flags ...string) (url, log string) {
	t.Helper()
	u := user{t: t}.with("KVD_DATA_DIR="+t.TempDir(), "KVD_LISTEN="+listen, "KVD_LOG_FORMAT=json")
	serve := u.command("kvd", append([]string{"serve"}, flags...)...)
	pipe, err := serve.StderrPipe()
	check(t, err)
	check(t, serve.Start())
	for lines := bufio.NewScanner(pipe); lines.Scan(); {
		var entry struct{ Msg, URL string }
		check(t, json.Unmarshal(lines.Bytes(), &entry))
		log += entry.Msg + "\n"
		if entry.URL != "" {
			url = entry.URL
			for _, page := range []string{"/healthz", "/debug/pprof/goroutine"} {
				response, err := http.Get(url + page)
				check(t, err)
				check(t, response.Body.Close())
				if response.StatusCode != http.StatusOK {
					t.Errorf("%s: %s", page, response.Status)
				}
			}
		}
		if entry.Msg == last {
			check(t, serve.Process.Signal(syscall.SIGTERM))
		}
	}
	check(t, serve.Wait())
	return url, log
}

func TestHTTPPort(t *testing.T) {
	t.Parallel()
	listen := vacantAddress(t)
	usual := fmt.Sprintf("127.0.0.1:%d", netip.MustParseAddrPort(listen).Port()+1000)
	if url, _ := serveWithJSONLog(t, listen, "serving HTTP"); url != "http://"+usual {
		t.Errorf("a node on %s serves HTTP at %q", listen, url)
	}
	if url, _ := serveWithJSONLog(t, "127.0.0.1:0", "serving HTTP"); url == "" || strings.HasSuffix(url, ":1000") {
		t.Errorf("a node on any port serves HTTP at %q", url)
	}
	if url, _ := serveWithJSONLog(t, listen, "serving", "--http", "off"); url != "" {
		t.Errorf("with --http off, a node serves %s", url)
	}

	taken, err := net.Listen("tcp", usual)
	check(t, err)
	defer taken.Close()
	if url, log := serveWithJSONLog(t, listen, "serving"); url != "" || !strings.Contains(log, "serving no HTTP") {
		t.Errorf("with its usual port taken, a node serves %q and logs:\n%s", url, log)
	}
	u := user{t: t}.with("KVD_DATA_DIR="+t.TempDir(), "KVD_LISTEN="+listen)
	u.run("kvd", "serve", "--http", usual).fails(1, "cannot listen on "+usual)
	for flag, phrase := range map[string]string{"--http=": "or off", "--http=8400": "HOST:PORT", "--log-format=xml": "text or json"} {
		u.run("kvd", "serve", flag).fails(2, phrase)
	}
}
