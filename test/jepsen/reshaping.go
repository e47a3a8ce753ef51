package jepsen

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// These limits keep the number of groups to what a small machine can run.
const (
	maxShards  = 10
	maxRetired = 12
)

func startsShard(s *wire.StatusReply, key []byte) bool {
	return slices.ContainsFunc(s.Shards, func(g wire.GroupStatus) bool { return bytes.Equal(g.Range.Start, key) })
}

func (o *operator) splitSome(ctx context.Context, random *rand.Rand) error {
	s, err := o.await(ctx)
	if err != nil {
		return err
	}
	if len(s.Shards) >= maxShards && o.lacks(Split) == nil {
		return errNotNow
	}
	return o.split(ctx, random)
}

// split divides a shard at a key that a workload has just written.
func (o *operator) split(ctx context.Context, random *rand.Rand) error {
	limited, cancel := context.WithTimeout(ctx, requestTime)
	key := pick(random, o.workloads).BusyKey(limited, o.clients.roaming[0], random)
	cancel()
	return o.splitAt(ctx, key)
}

func (o *operator) splitAt(ctx context.Context, key []byte) error {
	s, err := o.await(ctx)
	if err != nil {
		return err
	}
	if key == nil || startsShard(s, key) {
		return errNotNow
	}
	return o.record(Split, fmt.Sprintf("at %s", key), func() error {
		if err := request(ctx, o.clients.admin.Split, key); err != nil {
			return err
		}
		if slices.Contains(o.config.Faults, Chain) {
			return nil // another lane may merge the halves before they are seen
		}
		return o.awaitBoundary(ctx, key)
	})
}

func (o *operator) mergeSome(ctx context.Context, random *rand.Rand) error {
	s, err := o.await(ctx)
	if err != nil {
		return err
	}
	if len(s.Shards) == 1 || len(s.Retired) >= maxRetired {
		return errNotNow
	}
	return o.merge(ctx, pick(random, s.Shards[1:]))
}

// merge joins a shard to the one before it.
func (o *operator) merge(ctx context.Context, right wire.GroupStatus) error {
	return o.record(Merge, fmt.Sprintf("at %s", right.Range.Start), func() error {
		if err := request(ctx, o.clients.admin.Merge, right.Range.Start); err != nil {
			return err
		}
		// The balancer may split at the same key again, but makes another group.
		_, err := o.await(ctx, func(s *wire.StatusReply) error {
			if slices.ContainsFunc(s.Shards, func(g wire.GroupStatus) bool { return g.ID == right.ID }) {
				return fmt.Errorf("%s is still there", right.Name)
			}
			return nil
		})
		return err
	})
}

func (o *operator) awaitBoundary(ctx context.Context, key []byte) error {
	_, err := o.await(ctx, func(s *wire.StatusReply) error {
		if !startsShard(s, key) {
			return errors.New("no shard starts there")
		}
		return nil
	})
	return err
}

// move takes a replica of any group to a node that has none of it.
func (o *operator) move(ctx context.Context, random *rand.Rand) error {
	if err := o.fill(ctx); err != nil {
		return err
	}
	s, err := o.await(ctx)
	if err != nil {
		return err
	}
	g := pick(random, groups(s))
	req, possible := planMove(s, g, random)
	if !possible {
		return errNotNow
	}
	return o.moveReplica(ctx, g.Name, req)
}

func planMove(s *wire.StatusReply, g wire.GroupStatus, random *rand.Rand) (req wire.MoveRequest, possible bool) {
	free := slices.DeleteFunc(slices.Clone(s.Nodes), func(n wire.NodeStatus) bool { return slices.Contains(g.Replicas, n.ID) })
	if len(free) == 0 {
		return req, false
	}
	return wire.MoveRequest{Group: g.ID, From: pick(random, g.Replicas), To: pick(random, free).ID}, true
}

func (o *operator) moveReplica(ctx context.Context, name string, req wire.MoveRequest) error {
	return o.record(Move, fmt.Sprintf("%s from id %d to id %d", name, req.From, req.To), func() error {
		err := request(ctx, o.clients.admin.Move, req)
		if errors.Is(err, txn.Invalid) && strings.Contains(err.Error(), "there is no ") { // the shard or the node has gone since
			return errNotNow
		}
		return err
	})
}
