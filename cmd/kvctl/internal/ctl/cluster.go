package ctl

import (
	"context"
	"errors"
	"fmt"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// Init founds the cluster, and returns its status once it serves. It waits for
// nodes that are still starting.
func (s *Session) Init(ctx context.Context, req wire.InitRequest) (*wire.StatusReply, error) {
	if err := txn.CheckKeys(req.SplitAt); err != nil {
		return nil, txn.CodeOf(err).Errorf("bad split key: %s", txn.Detail(err))
	}
	limited, cancel := context.WithTimeout(ctx, s.timeout())
	defer cancel()
	err := s.dial(limited, s.timeout())
	if err == nil {
		err = s.client.Init(limited, req)
	}
	if errors.Is(err, txn.Unavailable) {
		return nil, advise(err, "Start every node with --join, check --endpoints, and run init again.")
	}
	if err != nil {
		return nil, err
	}
	ctx, cancel = context.WithTimeout(ctx, s.timeout())
	defer cancel()
	status, err := s.client.Status(ctx)
	if err != nil {
		return nil, fmt.Errorf("the cluster was initialized, but then gave no status: %s", txn.Detail(err))
	}
	return status, nil
}

// Status describes the cluster as one node sees it. It needs no majority.
func (s *Session) Status(ctx context.Context) (*wire.StatusReply, error) {
	return run(ctx, s, func(ctx context.Context) (*wire.StatusReply, error) { return s.client.Status(ctx) })
}
