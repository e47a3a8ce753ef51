package client

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
)

// Reach says which nodes a client may connect to.
type Reach int

// The reaches.
const (
	// DefaultReach is AnyNode over TCP, and OnlyGiven with a Settings.Dial.
	DefaultReach Reach = iota
	// OnlyGiven keeps to the addresses that Open was given.
	OnlyGiven
	// AnyNode adds the addresses that the cluster's nodes advertise.
	AnyNode
)

const (
	// A client learns nodes until it has wantedNodes in good standing. It keeps
	// up to maxLearned, which leaves room for those that are on their way out.
	wantedNodes = 16
	maxLearned  = 2 * wantedNodes
	// A learned node is forgotten when forgetAfter refreshes in a row find it of no use.
	// Refreshes do not count while the cluster is down, so an outage costs no address.
	forgetAfter = 30
	probeTime   = 3 * time.Second
	// maxProbePause is the longest pause between two probes of an address.
	maxProbePause = time.Minute
)

// roster is the endpoints that calls may use. An advertised address enters it
// only after a probe in the background has found that very node there, so no
// call waits for an address that is meant for another network.
type roster struct {
	// all is the given endpoints, then the learned. It is replaced, never changed.
	all atomic.Pointer[[]*endpoint]

	mu      sync.Mutex
	probes  map[wire.Endpoint]*probe // of listed nodes only
	probing int                      // how many probes are under way
}

// probe is the schedule for trying one advertised address.
type probe struct {
	probing bool
	pause   time.Duration
	next    time.Time
}

func (c *Client) endpoints() []*endpoint { return *c.roster.all.Load() }

func (c *Client) learns() bool { return c.settings.Reach == AnyNode }

// serves reports whether the endpoint is known to lead to a node.
func (e *endpoint) serves(n wire.Endpoint) bool {
	s := e.ready()
	return e.address == n.Address || s != nil && s.hello.Node == n.Node
}

// learn probes some of the nodes that no endpoint leads to. They are picked at
// random, which spreads the clients of a large cluster.
func (c *Client) learn(nodes []wire.Endpoint) {
	r := &c.roster
	r.mu.Lock()
	defer r.mu.Unlock()
	all := c.endpoints()
	room := wantedNodes - r.probing
	for _, e := range all {
		if e.standing() == good {
			room--
		}
	}
	known := r.probes
	r.probes = make(map[wire.Endpoint]*probe)
	for _, i := range rand.Perm(len(nodes)) {
		n := nodes[i]
		if slices.ContainsFunc(all, func(e *endpoint) bool { return e.serves(n) }) {
			continue
		}
		p := known[n]
		if p == nil {
			p = &probe{pause: wire.KeepAlivePeriod / 2}
		}
		r.probes[n] = p
		due := !p.probing && !time.Now().Before(p.next)
		if due && room > 0 {
			p.probing = true
			r.probing++
			room--
			c.tasks.Go(func() { c.probe(n, p) })
		}
	}
}

// probe adds an advertised address to the roster, if the advertised node answers there.
func (c *Client) probe(n wire.Endpoint, p *probe) {
	ctx, cancel := context.WithTimeout(c.tasks.Context(), probeTime)
	defer cancel()
	e := &endpoint{client: c, address: n.Address}
	s, err := e.greet(ctx)
	e.session.Store(s)

	r := &c.roster
	r.mu.Lock()
	defer r.mu.Unlock()
	r.probing--
	p.probing = false
	p.next = time.Now().Add(p.pause)
	p.pause = min(2*p.pause, maxProbePause)
	all := c.endpoints()
	found := err == nil && s.hello.Cluster == c.Cluster() && s.hello.Node == n.Node
	if found && len(all)-len(c.given) < maxLearned {
		all = append(slices.Clip(all), e)
		r.all.Store(&all)
	} else {
		e.hangUp()
	}
}

// forget drops the learned endpoints that have long been of no use, or sooner if
// their places are needed. It keeps the home of every open transaction.
func (c *Client) forget() {
	inUse := map[*endpoint]bool{c.current.Load(): true}
	c.leases.edit(func() {
		for t := range c.leases.txns {
			if home := t.home.Load(); home != nil {
				inUse[home.endpoint] = true
			}
		}
	})
	r := &c.roster
	r.mu.Lock()
	defer r.mu.Unlock()
	learned := c.endpoints()[len(c.given):]
	full := len(learned) == maxLearned
	kept := slices.Clone(c.given)
	for _, e := range learned {
		useful := inUse[e] || e.ready() != nil && !e.unlisted.Load()
		if useful {
			e.uselessRefreshes = 0
		} else {
			e.uselessRefreshes++
		}
		if !useful && (full || e.uselessRefreshes >= forgetAfter) {
			e.hangUp()
		} else {
			kept = append(kept, e)
		}
	}
	r.all.Store(&kept)
}

// standing ranks endpoints, best first.
type standing int

const (
	good standing = iota
	// doubtful ones are connected, but have just failed, or are said to be down or leaving.
	doubtful
	disconnected
)

func (e *endpoint) standing() standing {
	switch {
	case e.ready() == nil:
		return disconnected
	case e.doubted():
		return doubtful
	}
	return good
}

func (e *endpoint) doubted() bool { return e.failed.Load() || e.unlisted.Load() }

// ready returns the endpoint's session if it is unbroken and belongs to the pinned
// cluster, and otherwise nil.
func (e *endpoint) ready() *session {
	s := e.session.Load()
	if s == nil || s.hello.Cluster == 0 || s.hello.Cluster != e.client.Cluster() || s.conn.Broken() {
		return nil
	}
	return s
}

// inOrder returns the endpoints in the order in which to try them. It goes round from
// first or, with past, from the endpoint after first. A client that learns of nodes is
// always dialling in the background, so it tries its connections before it waits for a dial.
func (c *Client) inOrder(first *endpoint, past bool) []*endpoint {
	all := c.endpoints()
	i := slices.Index(all, first)
	if i < 0 || past {
		i++
	}
	var ranks [disconnected + 1][]*endpoint
	for _, e := range slices.Concat(all[i:], all[:i]) {
		rank := good
		if c.learns() {
			rank = e.standing()
		}
		ranks[rank] = append(ranks[rank], e)
	}
	return slices.Concat(ranks[:]...)
}
