package cli_test

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/net/http2"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/rpc"
)

// idle opens connections that say greeting, and then nothing until the test ends.
func idle(t *testing.T, address string, count int, greeting string) {
	for range count {
		conn, err := new(net.Dialer).DialContext(bounded(t), "tcp", address)
		check(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		_, _ = io.WriteString(conn, greeting) // the node may have refused it already
	}
}

func TestClientsAreRefusedBeforeDescriptorsRunOut(t *testing.T) {
	t.Parallel()
	c, u := newCluster(t, 1)
	n := c.Nodes[0]
	n.Wrapper = []string{"sh", "-c", `ulimit -n 1024 && exec "$@"`, "sh"}
	check(t, c.ReserveHTTP())
	check(t, c.Start(bounded(t)))
	u.kvctl("init").ok()
	db, err := kv.Open(bounded(t), c.Endpoints())
	check(t, err)
	defer func() { check(t, db.Close()) }()

	const health = "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"
	const emptySettings = "\x00\x00\x00\x04\x00\x00\x00\x00\x00"
	idle(t, n.Address, 500, "kvd-link\x01c")
	idle(t, n.Address, 200, http2.ClientPreface+emptySettings)
	idle(t, n.Address, 200, "")
	idle(t, n.HTTP, 500, health)

	// The engines open new files for these.
	for range 6 {
		_, err := db.Put(bounded(t), []byte("k"), make([]byte, 4<<20))
		check(t, err)
	}
	eventually(t, "a peer connects", func() bool {
		link, err := rpc.Dial(bounded(t), n.Address, rpc.PeerPort, nil)
		return err == nil && link.Close() == nil
	})
	probe, err := new(net.Dialer).DialContext(bounded(t), "tcp", n.HTTP)
	check(t, err)
	defer probe.Close()
	_, err = io.WriteString(probe, health)
	check(t, err)
	response, err := http.ReadResponse(bufio.NewReader(probe), nil)
	check(t, err)
	check(t, response.Body.Close())
	if response.StatusCode != http.StatusOK {
		t.Errorf("/healthz gave %s", response.Status)
	}

	refused := u.with("KVCTL_TIMEOUT=5s").kvctl("get", "k")
	if text := refused.String(); !strings.Contains(text, "limit of client connections") || strings.Contains(text, "is kvd running") {
		t.Errorf("at the limit, kvctl said: %.300s", text)
	}
	if log := n.Log(); !n.Running() || strings.Contains(log, "too many open files") || !strings.Contains(log, "the limit of open files is low") {
		t.Errorf("running is %v, and the log has:\n%s", n.Running(), log)
	}
}
