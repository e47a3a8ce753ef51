package sim

import (
	"context"
	"fmt"
	"slices"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/txn"
)

// Trap catches the first goroutine that reaches a failpoint.
type Trap struct {
	cluster *Cluster
	point   failpoint.Point
	group   txn.GroupID
	act     func(Hit)
	paused  barrier
	fired   chan struct{}
	hit     Hit
}

// At runs act in the first goroutine to reach point, in the given group or, if
// that is zero, in any.
func (c *Cluster) At(point failpoint.Point, group txn.GroupID, act func(Hit)) *Trap {
	return c.set(&Trap{point: point, group: group, act: act})
}

// CrashAt crashes the first node to reach point.
func (c *Cluster) CrashAt(point failpoint.Point, group txn.GroupID) *Trap {
	return c.At(point, group, func(h Hit) { c.Node(h.Node).Crash() })
}

// PauseAt holds the first goroutine to reach point until Release, or until its
// node goes down.
func (c *Cluster) PauseAt(point failpoint.Point, group txn.GroupID) *Trap {
	t := &Trap{point: point, group: group, act: func(Hit) {}}
	t.paused.shut()
	return c.set(t)
}

func (c *Cluster) set(t *Trap) *Trap {
	t.cluster = c
	t.fired = make(chan struct{})
	c.locked(func() { c.traps = append(c.traps, t) })
	return t
}

// Wait returns when the trap has been reached and has acted.
func (t *Trap) Wait(ctx context.Context) (Hit, error) {
	select {
	case <-t.fired:
		return t.hit, nil
	case <-ctx.Done():
		return Hit{}, fmt.Errorf("%s was not reached: %w", t.point, ctx.Err())
	}
}

// Release lets a paused goroutine go on, or disarms a trap that has not been
// reached.
func (t *Trap) Release() {
	c := t.cluster
	c.locked(func() { c.traps = slices.DeleteFunc(c.traps, func(o *Trap) bool { return o == t }) })
	t.paused.open()
}

func (p *process) hit(point failpoint.Point, group txn.GroupID, id txn.ID) {
	c := p.host.cluster
	p.frozen.pass(p.ctx)
	if !p.alive() {
		return
	}
	hit := Hit{Node: p.host.id, Point: point, Group: group, ID: id}
	if c.config.Failpoints != nil {
		c.config.Failpoints(hit)
	}
	matches := func(t *Trap) bool { return t.point == point && (t.group == 0 || t.group == group) }
	var t *Trap
	c.locked(func() {
		if i := slices.IndexFunc(c.traps, matches); i >= 0 {
			t = c.traps[i]
			c.traps = slices.Delete(c.traps, i, i+1)
		}
	})
	if t != nil {
		t.hit = hit
		t.act(hit)
		close(t.fired)
		t.paused.pass(p.ctx)
	}
}

// Hit is a node's arrival at a failpoint.
type Hit struct {
	Node  txn.NodeID
	Point failpoint.Point
	Group txn.GroupID
	ID    txn.ID
}
