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
	// linkTimeout is how long a call waits after its message was lost. As on a real
	// network, a call over a link that has been down for longer fails at once.
	linkTimeout = time.Second
	// probes is how often a call looks at its link within linkTimeout.
	probes = 4
	// strayTimeout bounds the handler of a request that nobody waits for.
	strayTimeout = 10 * time.Second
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

// Call implements rpc.Network for the process's node.
func (p *process) Call(ctx context.Context, address string, req rpc.Request) ([]byte, error) {
	c := p.host.cluster
	to, err := c.find(address)
	if err != nil {
		return nil, err
	}
	if body, ok := p.replayHeartbeat(req); ok {
		return body, nil
	}
	if p.frozen.isShut() {
		limited, cancel := context.WithTimeout(ctx, linkTimeout)
		p.frozen.pass(limited)
		cancel()
	}
	if p.frozen.isShut() || !p.alive() {
		return nil, txn.NotSent.Errorf("%s is not running", p.host.Address())
	}
	body, err := c.send(ctx, p.ctx, Message{From: p.host.id, To: to.id, Request: req}, nil)
	if err == nil {
		p.recordHeartbeat(req, body)
	}
	return body, err
}

// Redeliver hands a recorded request to a node once more, bypassing every network
// fault, and returns the answer. The node need not be the request's first
// receiver.
func (c *Cluster) Redeliver(ctx context.Context, m Message, to txn.NodeID) ([]byte, error) {
	p := c.Node(to).current()
	if p == nil {
		return nil, txn.NotSent.Errorf("node %d is down", to)
	}
	m.Request.To = to
	m.Request.Relay = false
	a := p.serve(ctx, m)
	return a.body, a.err
}

// serve has the process handle a request. It copies the request and the answer, so
// that the two ends share no memory.
func (p *process) serve(ctx context.Context, m Message) answer {
	running := p.node.Load()
	if running == nil || !p.alive() {
		return answer{err: txn.NotSent.Errorf("%s is not running", p.host.Address())}
	}
	handler := running.Peers()
	if m.From == Clients {
		handler = running.Clients()
	}
	m.Request.Body = bytes.Clone(m.Request.Body)
	body, err := handler.Call(ctx, m.Request)
	p.frozen.pass(p.ctx)
	if !p.alive() {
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

// open starts an exchange, which deliver must then end. If bound is not nil, the
// message may reach only that process, as on a client's connection.
func (c *Cluster) open(m Message, bound *process) (*exchange, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	to := c.Node(m.To)
	if to.process == nil || c.closed || bound != nil && bound != to.process {
		return nil, txn.NotSent.Errorf("%s is down", to.Address())
	}
	if since, down := c.down(link{m.From, m.To}, to.process); down && time.Since(since) >= linkTimeout {
		return nil, txn.NotSent.Errorf("%s cannot be reached", to.Address())
	}
	m.Request.Body = bytes.Clone(m.Request.Body)
	c.running.Add(1)
	return &exchange{cluster: c, message: m, fate: c.decide(m), target: to.process, reply: make(chan answer, 1)}, nil
}

// send makes one call. The context named sender ends when the calling process or
// connection does.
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
	if x.fate.copyDelay > 0 {
		c.running.Go(x.deliverCopy)
	}
	go x.deliver(handling)
	if a, ok := x.await(ctx, sender); ok {
		return a.body, a.err
	}
	cancel()
	if m.Request.AwaitAnswer && ctx.Err() != nil {
		limited, stop := context.WithTimeout(sender, rpc.CancelGrace)
		defer stop()
		if a, ok := x.await(limited, sender); ok {
			return a.body, a.err
		}
	}
	return nil, txn.NoReply.Errorf("n%d did not answer", m.To)
}

// await waits for the reply. It has no time limit while the link works, because
// the call may be queued for a lock.
func (x *exchange) await(ctx, sender context.Context) (answer, bool) {
	probe := time.NewTicker(linkTimeout / probes)
	defer probe.Stop()
	for silent := 0; silent < probes; {
		select {
		case a := <-x.reply:
			return a, true
		case <-probe.C:
			if x.isSilent() {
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

// isSilent reports whether no reply can arrive at the moment.
func (x *exchange) isSilent() bool {
	m := x.message
	return x.lost.Load() || x.target.frozen.isShut() || x.cut(m.From, m.To) || x.cut(m.To, m.From)
}

func (x *exchange) cut(from, to txn.NodeID) (cut bool) {
	x.cluster.locked(func() { _, cut = x.cluster.cuts[link{from, to}] })
	return cut
}

// travel waits for a message's delay, and reports whether the message gets across.
func (x *exchange) travel(from, to txn.NodeID, delay time.Duration, drop bool) bool {
	if !drop && delay > 0 {
		drop = !tasks.Sleep(x.target.ctx, delay)
	}
	if drop || x.cut(from, to) {
		x.lost.Store(true)
		return false
	}
	return true
}

func (x *exchange) deliver(ctx context.Context) {
	defer x.cluster.running.Done()
	m, f := x.message, x.fate
	if !x.travel(m.From, m.To, f.delay, f.drop) {
		return
	}
	if f.held != nil {
		x.lost.Store(true)
		f.held.pass(x.target.ctx)
		x.lost.Store(false)
	}
	x.target.frozen.pass(x.target.ctx)
	if ctx.Err() != nil && (!m.Request.AwaitAnswer || f.held != nil) {
		// The cancellation overtook the request, and so had nothing to cancel.
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(x.target.ctx, strayTimeout)
		defer cancel()
	}
	a := x.target.serve(ctx, m)
	if x.travel(m.To, m.From, f.replyDelay, f.dropReply) {
		x.reply <- a
	}
}

func (x *exchange) deliverCopy() {
	ctx, cancel := context.WithTimeout(x.target.ctx, strayTimeout)
	defer cancel()
	if x.fate.held != nil {
		return
	}
	if !tasks.Sleep(ctx, x.fate.copyDelay) {
		return
	}
	m := x.message
	if !x.cut(m.From, m.To) && !x.target.frozen.isShut() {
		x.target.serve(ctx, m)
	}
}
