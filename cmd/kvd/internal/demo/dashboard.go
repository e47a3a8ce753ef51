package demo

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
)

// answerTimeout bounds the dashboard's wait for a node that does not answer.
const answerTimeout = 4 * time.Second

// serveDashboard passes requests on to whichever node is alive, so that the page
// outlives any one of them. Host and Origin go along unchanged, for the node to check.
func (d *demo) serveDashboard(owner *tasks.Group) (url string, err error) {
	listener, err := new(net.ListenConfig).Listen(owner.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	var current atomic.Uint32 // the node to ask, modulo their number; each failure advances it
	nodes := d.cluster.Nodes
	dial := func(ctx context.Context, network, _ string) (conn net.Conn, err error) {
		for range nodes {
			node := nodes[int(current.Load())%len(nodes)]
			conn, err = new(net.Dialer).DialContext(ctx, network, node.HTTP)
			if err == nil {
				break
			}
			current.Add(1)
		}
		return conn, err
	}
	server := &http.Server{ReadHeaderTimeout: answerTimeout, Handler: &httputil.ReverseProxy{
		Rewrite:   func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", "cluster" },
		Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true, ResponseHeaderTimeout: answerTimeout},
		ErrorLog:  slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) {
			current.Add(1)
			http.Error(w, "no node has answered", http.StatusBadGateway)
		},
	}}
	owner.Go(func() { _ = server.Serve(listener) }) // returns when it is closed
	owner.Go(func() {
		<-owner.Context().Done()
		_ = server.Close()
	})
	return "http://" + listener.Addr().String() + "/", nil
}
