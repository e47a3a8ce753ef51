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
	// forgetAfter counts the refreshes in a row that find a learned node of no use.
	// An outage of the whole cluster has none, and so costs no address.
	forgetAfter = 30
	probeTime   = 3 * time.Second
	// maxProbePause is the longest between two tries of an address.
	maxProbePause = time.Minute
)

// roster is the endpoints that calls may use. An advertised address enters it
// only after a probe in the background has found that very node there, so no
// call waits for an address that is meant for another network.
type roster struct {
	// all is the given endpoints, then the learned. It is replaced, never changed.
	all atomic.Pointer[[]*endpoint]

	mu     sync.Mutex
	probes map[wire.Endpoint]*probe // of listed nodes only
	flying int
}

type probe struct {
	flying bool
	pause  time.Duration
	next   time.Time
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
	all, room := c.endpoints(), wantedNodes-r.flying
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
		if r.probes[n] = p; room > 0 && !p.flying && !time.Now().Before(p.next) {
			p.flying, r.flying, room = true, r.flying+1, room-1
			c.tasks.Go(func() { c.probe(n, p) })
		}
	}
}

func (c *Client) probe(n wire.Endpoint, p *probe) {
	ctx, cancel := context.WithTimeout(c.tasks.Context(), probeTime)
	defer cancel()
	e := &endpoint{client: c, address: n.Address}
	s, err := e.greet(ctx)
	e.session.Store(s)

	r := &c.roster
	r.mu.Lock()
	defer r.mu.Unlock()
	r.flying--
	p.flying, p.next, p.pause = false, time.Now().Add(p.pause), min(2*p.pause, maxProbePause)
	if all := c.endpoints(); err == nil && s.hello.Cluster == c.Cluster() && s.hello.Node == n.Node && len(all)-len(c.given) < maxLearned {
		all = append(slices.Clip(all), e)
		r.all.Store(&all)
	} else {
		e.hangUp()
	}
}

// forget drops the learned endpoints that have long been of no use, or sooner if
// their places are needed. One that a transaction lives on stays.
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
	learned, kept := c.endpoints()[len(c.given):], slices.Clone(c.given)
	for _, e := range learned {
		if e.useless++; inUse[e] || e.ready() != nil && !e.unlisted.Load() {
			e.useless = 0
		}
		if e.useless >= forgetAfter || e.useless > 0 && len(learned) == maxLearned {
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
	case e.shunned.Load() || e.unlisted.Load():
		return doubtful
	}
	return good
}

// ready returns the endpoint's session, if that is with the pinned cluster and unbroken.
func (e *endpoint) ready() *session {
	if s := e.session.Load(); s != nil && s.hello.Cluster == e.client.Cluster() && s.hello.Cluster != 0 && !s.conn.Broken() {
		return s
	}
	return nil
}

// turns returns the endpoints in the order in which to try them, going round from
// first or, with past, from the one after it. A client that learns is always
// dialling in the background, so it tries its connections before it waits for a dial.
func (c *Client) turns(first *endpoint, past bool) []*endpoint {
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
