package node

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/node/grpcapi"
	"github.com/kvd-db/kvd/internal/node/metrics"
	"github.com/kvd-db/kvd/internal/node/web"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

var activityMethod = rpc.NewMethod[rpc.Empty, metrics.Activity](45)

// readyTime fits within the one second that health checkers commonly allow.
const readyTime = 800 * time.Millisecond

// HTTPConfig describes the HTTP port.
type HTTPConfig struct {
	// Listen is its HOST:PORT, or empty for none.
	Listen string
	// Optional lets the node go on without it, if it cannot be opened.
	Optional bool
	// Profiles serves /debug/pprof/. It is handed in because importing
	// net/http/pprof would add routes to an embedding program's own server.
	Profiles http.Handler
}

// HTTPAddress is where the node serves HTTP, or empty if it does not.
func (n *Node) HTTPAddress() string {
	if n.httpListener == nil {
		return ""
	}
	return n.httpListener.Addr().String()
}

func (n *Node) listenHTTP(ctx context.Context) error {
	address := n.config.HTTP.Listen
	if address == "" {
		return nil
	}
	if n.config.Listen == "" {
		return txn.Invalid.Errorf("a node that serves HTTP needs an address to listen on too")
	}
	if err := client.CheckAddress(address); err != nil {
		return err
	}
	if err := n.config.checkExposure(ctx, address); err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil && n.config.HTTP.Optional {
		n.config.Logger.Warn("serving no HTTP; choose an address with --http", "error", err)
		return nil
	} else if err != nil {
		return fmt.Errorf("cannot listen on %s for HTTP; stop whatever uses that port, or choose another address: %w", address, err)
	}
	n.httpListener = listener
	n.closers = append(n.closers, func() error {
		_ = listener.Close() // the HTTP server has closed it, if it was started
		return nil
	})
	return nil
}

// serveHTTP returns the function that stops it.
func (n *Node) serveHTTP(api *grpcapi.Server, pools grpcapi.Pools) (stop func()) {
	if n.httpListener == nil {
		return func() {}
	}
	c, scheme := &n.config, "http://"
	if n.certs != nil {
		scheme = "https://"
	}
	c.Logger.Info("serving HTTP", "url", scheme+n.HTTPAddress())
	return web.Serve(n.httpListener, web.Config{
		Certs: n.certs, Addresses: []string{c.HTTP.Listen, c.Listen, n.address}, Logger: c.Logger, Pools: pools, MaxCalls: c.descriptors.httpCalls,
		Offer: api.Offer, Healthy: func(context.Context) error { return n.Err() }, Ready: n.ready, Overview: n.overview,
		Metrics: metrics.Handler(n.recorder, n.reading), Profiles: c.HTTP.Profiles,
	}, n.reportFailure).Close
}

// asMember runs fn while the node's engines are sure to stay open.
func (n *Node) asMember(fn func(*member) error) error {
	if err := n.enter(); err != nil {
		return err
	}
	defer n.gate.leave()
	m := n.member.Load()
	if m == nil {
		return txn.Unavailable.Errorf("the node is waiting for kvctl init")
	}
	return fn(m)
}

// ready asks for a timestamp, which takes a leader that a majority confirms.
func (n *Node) ready(ctx context.Context) error {
	return n.asMember(func(m *member) error {
		if m.gateway.Draining() || !m.host.Fit() {
			return txn.Unavailable.Errorf("the node is stopping, or its disk has stalled")
		}
		ctx, cancel := context.WithTimeout(ctx, readyTime)
		defer cancel()
		_, err := m.stamper.Next(ctx)
		return err
	})
}

func (m *member) handleActivity() {
	activityMethod.Handle(&m.peers.Mux, func(context.Context, rpc.Header, *rpc.Empty) (*metrics.Activity, error) {
		return m.node.recorder.Activity()
	})
}

// overview gathers what the nodes that answer have to say. Like status, it
// needs no majority.
func (n *Node) overview(ctx context.Context) (*web.Overview, error) {
	o := &web.Overview{Activity: make(map[txn.NodeID]*metrics.Activity)}
	return o, n.asMember(func(m *member) error {
		return m.tasks.Each(2, func(part int) (err error) {
			if part == 0 {
				o.Transactions, err = m.listTransactions(ctx, rpc.Header{}, nil)
			} else {
				o.Status = m.status(ctx)
				m.gatherActivity(ctx, o)
			}
			return err
		})
	})
}

func (m *member) gatherActivity(ctx context.Context, o *web.Overview) {
	ctx, cancel := context.WithTimeout(ctx, describeTime)
	defer cancel()
	nodes := o.Status.Nodes
	answers := make([]*metrics.Activity, len(nodes))
	_ = m.tasks.Each(len(nodes), func(i int) (err error) {
		if nodes[i].Live {
			answers[i], err = activityMethod.Call(ctx, m.peers.To(nodes[i].ID, 0), &rpc.Empty{})
		}
		return err
	})
	for i, a := range answers {
		if a != nil {
			o.Activity[nodes[i].ID] = a
		}
	}
}

func (n *Node) reading() (r metrics.Reading) {
	if free, total, err := n.dir.Space(); err == nil {
		r.DiskFree, r.DiskTotal = free, total
	}
	if n.certs != nil {
		r.CertificateExpiry, r.CertificateRefused = n.certs.Expiry(), n.certs.Refused()
	}
	_ = n.asMember(func(m *member) error { // any other node has no more to tell
		m.read(&r)
		return nil
	})
	return r
}

func (m *member) read(r *metrics.Reading) {
	r.Status, r.Self, r.Elections = m.status(m.tasks.Context()), m.self, m.host.Elections()
	r.DataBytes, r.LogBytes = m.engines.Data.Metrics().DiskSpaceUsage(), m.engines.Log.Metrics().DiskSpaceUsage()
	r.Lag = make(map[txn.NodeID]uint64)
	for node, entries := range m.host.Lag() {
		r.Lag[node] = uint64(entries)
	}
	var shards []txn.GroupID
	for _, s := range r.Status.Shards {
		shards = append(shards, s.ID)
	}
	// A node that has not heard from a majority has only its own clock.
	now := cmp.Or(m.monitor.Now(), txn.Timestamp(time.Now().UnixNano()))
	aged := func(b shard.Backlog) metrics.Backlog {
		return metrics.Backlog{Count: b.Count, OldestAge: time.Duration(max(now-cmp.Or(b.Oldest, now), 0))}
	}
	inDoubt, held := m.shards.Backlogs(shards)
	r.InDoubt, r.External = aged(inDoubt), aged(held)
	r.LongestLockWait = m.shards.LongestLockWait(shards)
}
