package controller

import (
	"context"
	"errors"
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
	// seen is zero if the sender does not say, and then counts as the present.
	seen     txn.Version
	subjects []catalog.Subject
	// look makes the change in next and returns nil, or returns catalog.ErrUnchanged
	// if the change is complete, errUnderWay, errBusy, or a refusal.
	look func(next *catalog.Topology) error
}

var (
	errUnderWay = errors.New("the change is under way")
	errBusy     = errors.New("another change has to end first")
	errOutdated = refuse("since this request was made, it was tried and given up, or other requests overtook it; see the status, and ask again if you still want it")
)

// serveVersion answers from a confirmed leader, since a request that carried an
// old version could be refused for a change that its caller knew of.
func (s *steward) serveVersion(ctx context.Context, _ *rpc.Empty) (*wire.Observed, error) {
	if err := s.editor.Lead.Confirm(ctx); err != nil {
		return nil, err
	}
	return &wire.Observed{Version: s.editor.Topology().Version}, nil
}

// pursue looks at each new version, until the change is complete or is refused.
func (s *steward) pursue(ctx context.Context, req request) (*Outcome, error) {
	// A deposed leader must not call something done, or refuse it, from old news.
	if err := s.editor.Lead.Confirm(ctx); err != nil {
		return nil, err
	}
	if present := s.editor.Topology().Version; req.seen == 0 || req.seen > present {
		req.seen = present
	}
	// A node that has only just joined, or founded, would pass for one that is down.
	for slices.ContainsFunc(s.editor.Topology().Nodes, func(n catalog.Node) bool { return s.Monitor.Awaited(n.ID) }) {
		if !tasks.Sleep(ctx, retryPause/5) {
			return nil, txn.NotSent.Errorf("the request was cancelled")
		}
	}
	for {
		version := s.editor.Topology().Version
		switch err := s.consider(req); {
		case errors.Is(err, catalog.ErrUnchanged):
			return &Outcome{Topology: s.editor.Topology().Encode()}, nil
		case err != nil && !errors.Is(err, errUnderWay) && !errors.Is(err, errBusy):
			return nil, err
		case ctx.Err() != nil:
			return nil, txn.NoReply.Errorf("the request was cancelled; a change that has begun goes on")
		case s.editor.Lead.Err() != nil:
			return nil, s.editor.Lead.Err()
		}
		s.Directory.Await(ctx, version, planPeriod)
	}
}

// consider looks once, logs the decision if this is it, and returns what look found.
func (s *steward) consider(req request) error {
	var found error
	err := s.editor.Edit(func(next *catalog.Topology) error {
		current := s.editor.Topology()
		found = req.look(next)
		switch {
		case current.DecidedSince(req.seen, req.subjects...):
			if found == nil {
				found = errOutdated
			}
			return catalog.ErrUnchanged
		case errors.Is(found, errBusy), errors.Is(found, txn.Unavailable):
			return catalog.ErrUnchanged
		case found != nil:
			*next = *current.Next() // drops what look edited before it refused
		}
		next.Decide(req.subjects...)
		return nil
	})
	if err != nil {
		return err
	}
	return found
}
