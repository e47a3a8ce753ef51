package sim

import (
	"slices"
	"time"

	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// Clients stands for every client where a link or a message names a node.
const Clients = ^txn.NodeID(0)

// link is one direction between two nodes.
type link struct{ from, to txn.NodeID }

// Cut loses whatever one node sends to another, replies included.
func (c *Cluster) Cut(from, to txn.NodeID) {
	c.locked(func() {
		if _, cut := c.cuts[link{from, to}]; !cut {
			c.cuts[link{from, to}] = time.Now()
		}
	})
}

// Isolate cuts every link between the given nodes and the rest. Clients still
// reach both sides.
func (c *Cluster) Isolate(side ...txn.NodeID) {
	for _, inside := range side {
		for _, n := range c.nodes {
			if !slices.Contains(side, n.id) {
				c.Cut(inside, n.id)
				c.Cut(n.id, inside)
			}
		}
	}
}

// Heal restores every link.
func (c *Cluster) Heal() {
	for _, n := range c.nodes {
		n.change(func(p *process) { p.stranded = false })
	}
	c.locked(func() { clear(c.cuts) })
}

// Noise is what happens to messages at random.
type Noise struct {
	// Drop is the chance of losing a request, and separately its reply.
	Drop float64
	// Double is the chance that a node's request arrives again, up to a second later.
	Double float64
	// Delay bounds the time that each request and reply takes, which reorders them.
	Delay time.Duration
	// Clients extends Drop and Delay to the connections of clients.
	Clients bool
}

// SetNoise replaces the noise. The zero value is a perfect network.
func (c *Cluster) SetNoise(noise Noise) { c.locked(func() { c.noise = noise }) }

// Message is a request on its way. From and To are the ends of its hop.
type Message struct {
	From, To txn.NodeID
	Request  rpc.Request
}

// Match selects requests. Zero fields match anything.
type Match struct {
	Methods  []rpc.MethodID
	Group    txn.GroupID
	From, To txn.NodeID
	// Times is how many requests to select before letting the rest pass.
	Times int
}

func (m Match) selects(msg Message) bool {
	return (len(m.Methods) == 0 || slices.Contains(m.Methods, msg.Request.Method)) &&
		(m.Group == 0 || m.Group == msg.Request.Group) &&
		(m.From == 0 || m.From == msg.From) && (m.To == 0 || m.To == msg.To)
}

// Action is what a Rule does to the requests that it selects.
type Action uint8

// The actions.
const (
	// Record only remembers the request, as every action does.
	Record Action = iota
	// Drop loses the request.
	Drop
	// DropReply carries the request out, and loses the reply.
	DropReply
	// Hold delays the request until Release, even if its sender gives up.
	Hold
)

// keptMessages bounds what one rule remembers.
const keptMessages = 4096

// Rule is an interception in force.
type Rule struct {
	cluster  *Cluster
	match    Match
	action   Action
	held     barrier
	selected int
	messages []Message
}

// Intercept applies action to the requests that match, until Release.
func (c *Cluster) Intercept(match Match, action Action) *Rule {
	r := &Rule{cluster: c, match: match, action: action}
	r.held.shut()
	c.locked(func() { c.rules = append(c.rules, r) })
	return r
}

// Messages returns the first requests that the rule selected, for Redeliver.
func (r *Rule) Messages() (messages []Message) {
	r.cluster.locked(func() { messages = slices.Clone(r.messages) })
	return messages
}

// Release ends the rule, and lets held requests arrive.
func (r *Rule) Release() {
	c := r.cluster
	c.locked(func() { c.rules = slices.DeleteFunc(c.rules, func(o *Rule) bool { return o == r }) })
	r.held.open()
}

// fate is what will happen to one request and its reply.
type fate struct {
	drop, dropReply   bool
	delay, replyDelay time.Duration
	copyDelay         time.Duration // when a duplicate of the request arrives; zero for none
	held              *barrier
}

// decide draws a message's fate. The caller holds c.mu.
func (c *Cluster) decide(m Message) fate {
	f := c.drawNoise(m)
	for _, k := range c.confinements {
		if k.stops(m) {
			f.drop = true
			f.copyDelay = 0
		}
	}
	for _, r := range c.rules {
		r.apply(m, &f)
	}
	return f
}

// drawNoise draws what the noise does to a message. The caller holds c.mu.
func (c *Cluster) drawNoise(m Message) (f fate) {
	noise := c.noise
	if noise == (Noise{}) || m.From == Clients && !noise.Clients {
		return f
	}
	upTo := func(d time.Duration) time.Duration { return time.Duration(c.random.Int64N(int64(max(d, 0)) + 1)) }
	f.drop = c.random.Float64() < noise.Drop
	f.dropReply = c.random.Float64() < noise.Drop
	f.delay = upTo(noise.Delay)
	f.replyDelay = upTo(noise.Delay)
	if c.random.Float64() < noise.Double && m.From != Clients {
		// Most copies arrive soon, while the original is still being served.
		f.copyDelay = 1 + upTo(time.Second>>c.random.IntN(12))
	}
	return f
}

// apply adds the rule's action to the fate of a message that the rule selects.
// The caller holds the cluster's mu.
func (r *Rule) apply(m Message, f *fate) {
	usedUp := r.match.Times > 0 && r.selected >= r.match.Times
	if usedUp || !r.match.selects(m) {
		return
	}
	r.selected++
	if len(r.messages) < keptMessages {
		r.messages = append(r.messages, m)
	}
	switch r.action {
	case Record:
	case Drop:
		f.drop = true
	case DropReply:
		f.dropReply = true
	case Hold:
		if r.selected <= keptMessages {
			f.held = &r.held
		} else {
			f.drop = true
		}
	}
}
