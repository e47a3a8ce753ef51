package controller

import (
	"context"
	"slices"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// A request may arrive late or twice, and its caller repeats it when an answer is
// lost. So it carries the version of the topology that its caller saw, and it is
// decided at most once:
//
//   - The version that accepts or refuses a request records its subjects. That holds
//     even if there is nothing to change, as when a cancellation arrives before the
//     removal that it cancels.
//   - A request whose subjects were decided after the version that it saw changes
//     nothing. It succeeds if the layout is, or comes to be, what it asks for, which
//     is what a retry finds. Otherwise it is refused.

// request is what every administrative request has in common.
type request struct {
	// seen is the version of the topology that the caller saw. Zero means that the
	// caller does not say, and counts as the latest version.
	seen     txn.Version
	subjects []catalog.Subject
	// review compares the request with the next version of the topology. If it accepts
	// the request, it makes the change in next. It is called again for each new version.
	review func(next *catalog.Topology) verdict
	// errOutdated is the refusal for a request that comes too late to be accepted.
	errOutdated error
}

// verdict is how a request stands against one version of the topology.
type verdict struct {
	state requestState
	// reason is the error for the caller, if the request is refused or postponed.
	reason error
}

type requestState int

const (
	// accepted means that the change has just been recorded.
	accepted requestState = iota
	// underWay means that the change was recorded earlier, and has not ended.
	underWay
	// complete means that the layout is what the request asks for.
	complete
	// refused means that the change will not be made.
	refused
	// blocked means that another change has to end first. The request waits, undecided.
	blocked
	// postponed means that the caller should ask again later. The request stays undecided.
	postponed
)

func refuseWith(reason error) verdict { return verdict{state: refused, reason: reason} }

func refuse(format string, args ...any) verdict {
	return refuseWith(txn.Refused.Errorf(format, args...))
}

// serve reviews a request against each new version of the topology, until its change
// is complete or the caller has to be told why not.
func (c *controller) serve(ctx context.Context, req request) (*Outcome, error) {
	// A deposed leader must not answer from a topology that is out of date.
	if err := c.editor.Lead.Confirm(ctx); err != nil {
		return nil, err
	}
	if latest := c.editor.Topology().Version; req.seen == 0 || req.seen > latest {
		req.seen = latest
	}
	if err := c.awaitFirstPings(ctx); err != nil {
		return nil, err
	}

	for {
		reviewed := c.editor.Topology().Version
		v, err := c.decide(req)
		if err != nil {
			return nil, err
		}
		switch v.state {
		case complete:
			return &Outcome{Topology: c.editor.Topology().Encode()}, nil
		case refused, postponed:
			return nil, v.reason
		case accepted, underWay, blocked:
			if err := c.awaitVersionAfter(ctx, reviewed); err != nil {
				return nil, err
			}
		}
	}
}

// decide reviews a request once, and logs the decision unless one was made before.
func (c *controller) decide(req request) (verdict, error) {
	var v verdict
	err := c.editor.Edit(func(next *catalog.Topology) (changed bool, _ error) {
		current := c.editor.Topology()
		v = req.review(next)

		if current.DecidedSince(req.seen, req.subjects...) {
			if v.state == accepted {
				v = refuseWith(req.errOutdated)
			}
			return false, nil
		}
		if v.state == blocked || v.state == postponed {
			return false, nil
		}
		if v.state != accepted {
			// Only the decision is logged, and not what review edited before it refused.
			*next = *current.Next()
		}
		next.Decide(req.subjects...)
		return true, nil
	})
	return v, err
}

// awaitFirstPings gives each new node its chance to answer. A node that has only just
// joined, or founded the cluster, would otherwise pass for one that is down.
func (c *controller) awaitFirstPings(ctx context.Context) error {
	awaited := func(n catalog.Node) bool { return c.Monitor.Awaited(n.ID) }
	for slices.ContainsFunc(c.editor.Topology().Nodes, awaited) {
		if !tasks.Sleep(ctx, pollPause) {
			return txn.NotSent.Errorf("the request was cancelled")
		}
	}
	return nil
}

// awaitVersionAfter returns after planPeriod at the latest, because a verdict also
// depends on which nodes are up.
func (c *controller) awaitVersionAfter(ctx context.Context, version txn.Version) error {
	if ctx.Err() != nil {
		return txn.NoReply.Errorf("the request was cancelled; a change that has begun goes on")
	}
	if err := c.editor.Lead.Err(); err != nil {
		return err
	}
	c.editor.Await(ctx, version, planPeriod)
	return nil
}

// serveVersion answers from a confirmed leader, since a request that carried an
// old version could be refused for a change that its caller knew of.
func (c *controller) serveVersion(ctx context.Context, _ *rpc.Empty) (*wire.Observed, error) {
	if err := c.editor.Lead.Confirm(ctx); err != nil {
		return nil, err
	}
	return &wire.Observed{Version: c.editor.Topology().Version}, nil
}
