package sim

import (
	"bytes"
	"context"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

const (
	// silence is how long a call outlives a lost message. As with real links,
	// calls over one that has been down for longer fail at once.
	silence = time.Second
	probes  = 4
	// strayTime bounds the handler of a request that nobody waits for.
	strayTime = 10 * time.Second
)

type answer struct {
	body []byte
	err  error
}

// exchange is one request and its reply.
type exchange struct {
	cluster *Cluster
	message Message
	fate    fate
	target  *process
	reply   chan answer
	lost    atomic.Bool // no reply is coming, for now
}

// Call makes a process the rpc.Network of its node.
func (p *process) Call(ctx context.Context, address string, req rpc.Request) ([]byte, error) {
	c := p.host.cluster
	to, err := c.find(address)
	if err != nil {
		return nil, err
	}
	if body, ok := p.echo(req); ok {
		return body, nil
	}
	if p.frozen.isShut() {
		limited, cancel := context.WithTimeout(ctx, silence)
		p.frozen.pass(limited)
		cancel()
	}
	if p.frozen.isShut() || !p.alive() {
		return nil, txn.NotSent.Errorf("%s is not running", p.host.Address())
	}
	body, err := c.send(ctx, p.ctx, Message{From: p.host.id, To: to.id, Request: req}, nil)
	if err == nil {
		p.remember(req, body)
	}
	return body, err
}

// Redeliver hands a recorded request to a node once more, past every fault,
// and returns the answer. The node need not be the one that it first went to.
func (c *Cluster) Redeliver(ctx context.Context, m Message, to txn.NodeID) ([]byte, error) {
	p := c.Node(to).current()
	if p == nil {
		return nil, txn.NotSent.Errorf("node %d is down", to)
	}
	m.Request.To, m.Request.Relay = to, false
	a := p.serve(ctx, m)
	return a.body, a.err
}

// serve shares no memory between the two ends.
func (p *process) serve(ctx context.Context, m Message) answer {
	running := p.node.Load()
	if running == nil || !p.alive() {
		return answer{err: txn.NotSent.Errorf("%s is not running", p.host.Address())}
	}
	door := running.Peers()
	if m.From == Clients {
		door = running.Clients()
	}
	m.Request.Body = bytes.Clone(m.Request.Body)
	body, err := door.Call(ctx, m.Request)
	if p.frozen.pass(p.ctx); !p.alive() {
		return answer{err: txn.NoReply.Errorf("%s went down", p.host.Address())}
	}
	if err != nil {
		return answer{err: new(*txn.AsError(err))}
	}
	return answer{body: bytes.Clone(body)}
}

// down reports whether a link carries nothing, and since when. The caller holds mu.
func (c *Cluster) down(l link, target *process) (since time.Time, down bool) {
	if target.frozen.isShut() {
		return target.frozenAt, true
	}
	since, down = c.cuts[l]
	return since, down
}

// open starts an exchange, which deliver must then end. A client's connection
// is bound to one process.
func (c *Cluster) open(m Message, bound *process) (*exchange, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	to := c.Node(m.To)
	if to.process == nil || c.closed || bound != nil && bound != to.process {
		return nil, txn.NotSent.Errorf("%s is down", to.Address())
	}
	if since, down := c.down(link{m.From, m.To}, to.process); down && time.Since(since) >= silence {
		return nil, txn.NotSent.Errorf("%s cannot be reached", to.Address())
	}
	m.Request.Body = bytes.Clone(m.Request.Body)
	c.running.Add(1)
	return &exchange{cluster: c, message: m, fate: c.decide(m), target: to.process, reply: make(chan answer, 1)}, nil
}

// send makes one call, for a sender that lives as long as the sender context.
func (c *Cluster) send(ctx, sender context.Context, m Message, bound *process) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, txn.NotSent.Errorf("n%d: %v", m.To, err)
	}
	x, err := c.open(m, bound)
	if err != nil {
		return nil, err
	}
	handling, cancel := context.WithCancel(x.target.ctx)
	defer cancel()
	if x.fate.again > 0 {
		c.running.Go(x.deliverCopy)
	}
	go x.deliver(handling)
	if a, ok := x.await(ctx, sender); ok {
		return a.body, a.err
	}
	if cancel(); m.Request.AwaitAnswer && ctx.Err() != nil {
		limited, stop := context.WithTimeout(sender, rpc.CancelGrace)
		defer stop()
		if a, ok := x.await(limited, sender); ok {
			return a.body, a.err
		}
	}
	return nil, txn.NoReply.Errorf("n%d did not answer", m.To)
}

// await has no time limit while the link works: the call may be queued for a lock.
func (x *exchange) await(ctx, sender context.Context) (answer, bool) {
	probe := time.NewTicker(silence / probes)
	defer probe.Stop()
	for silent := 0; silent < probes; {
		select {
		case a := <-x.reply:
			return a, true
		case <-probe.C:
			if m := x.message; x.lost.Load() || x.target.frozen.isShut() || x.cut(m.From, m.To) || x.cut(m.To, m.From) {
				silent++
			} else {
				silent = 0
			}
		case <-ctx.Done():
			return answer{}, false
		case <-sender.Done():
			return answer{}, false
		case <-x.target.ctx.Done():
			return answer{}, false
		}
	}
	return answer{}, false
}

func (x *exchange) cut(from, to txn.NodeID) (cut bool) {
	x.cluster.locked(func() { _, cut = x.cluster.cuts[link{from, to}] })
	return cut
}

// travel reports whether a message gets across.
func (x *exchange) travel(from, to txn.NodeID, delay time.Duration, drop bool) bool {
	if drop || delay > 0 && !tasks.Sleep(x.target.ctx, delay) || x.cut(from, to) {
		x.lost.Store(true)
		return false
	}
	return true
}

func (x *exchange) deliver(ctx context.Context) {
	defer x.cluster.running.Done()
	m, f := x.message, x.fate
	if !x.travel(m.From, m.To, f.there, f.drop) {
		return
	}
	if f.held != nil {
		x.lost.Store(true)
		f.held.pass(x.target.ctx)
		x.lost.Store(false)
	}
	x.target.frozen.pass(x.target.ctx)
	if ctx.Err() != nil && !m.Request.AwaitAnswer || f.held != nil && ctx.Err() != nil {
		// The cancellation overtook the request, and so had nothing to cancel.
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(x.target.ctx, strayTime)
		defer cancel()
	}
	if a := x.target.serve(ctx, m); x.travel(m.To, m.From, f.back, f.dropReply) {
		x.reply <- a
	}
}

func (x *exchange) deliverCopy() {
	ctx, cancel := context.WithTimeout(x.target.ctx, strayTime)
	defer cancel()
	if m := x.message; x.fate.held == nil && tasks.Sleep(ctx, x.fate.again) && !x.cut(m.From, m.To) && !x.target.frozen.isShut() {
		x.target.serve(ctx, m)
	}
}
