package grpcapi_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/tasks"
)

func TestChangesOfLayout(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	conn := start(t, node.Config{Listen: "127.0.0.1:0", Zone: "east"})
	cluster := api.NewClusterClient(conn)
	await := func(holds func(*api.StatusResponse) bool) *api.StatusResponse {
		t.Helper()
		for {
			s, err := cluster.Status(ctx, &api.StatusRequest{})
			ok(t, err)
			if holds(s) {
				return s
			} else if !tasks.Sleep(ctx, 20*time.Millisecond) {
				t.Fatalf("the status stayed %v", s)
			}
		}
	}

	ok(t, errOf(cluster.SplitShard(ctx, &api.SplitShardRequest{Key: zoe})))
	s := await(func(s *api.StatusResponse) bool { return s.GetHealth() == api.Health_HEALTH_HEALTHY })
	if n, right := s.GetNodes()[0], s.GetShards()[1]; n.GetZone() != "east" || n.GetState() != api.Node_STATE_ACTIVE || !right.GetPinned() || right.GetName() != "shard 4" {
		t.Errorf("after a split: %v", s)
	}
	for _, found := range []bool{true, false} {
		reply, err := cluster.MergeShards(ctx, &api.MergeShardsRequest{Key: zoe})
		ok(t, err)
		if reply.GetBoundaryFound() != found {
			t.Errorf("want %v from a merge, got %v", found, reply)
		}
	}
	await(func(s *api.StatusResponse) bool { return len(s.GetShards()) == 1 && len(s.GetRetired()) == 1 })

	refusal := status.Convert(errOf(cluster.RemoveNode(ctx, &api.RemoveNodeRequest{Node: 1})))
	if refusal.Code() != codes.FailedPrecondition || !strings.Contains(refusal.Proto().String(), "REFUSED") {
		t.Errorf("removing the only node gave %v", refusal)
	}
	if err := errOf(cluster.MoveReplica(ctx, &api.MoveReplicaRequest{Group: 1, FromNode: 1, ToNode: 9})); !strings.Contains(status.Convert(err).Message(), "no node 9") {
		t.Errorf("a move to nowhere gave %v", err)
	}

	start(t, node.Config{Listen: "127.0.0.1:0", Join: []string{conn.Target()}})
	await(func(s *api.StatusResponse) bool {
		return len(s.GetCatalog().GetReplicas()) == 2 && s.GetHealth() == api.Health_HEALTH_DEGRADED
	})
	drained, err := cluster.DrainNode(ctx, &api.DrainNodeRequest{Node: 2})
	ok(t, err)
	if !strings.Contains(drained.GetWarning(), "fewer than their 3 replicas") {
		t.Errorf("the drain gave %v", drained)
	}
	await(func(s *api.StatusResponse) bool { return s.GetNodes()[1].GetState() == api.Node_STATE_DRAINING })
	ok(t, errOf(cluster.CancelDrain(ctx, &api.CancelDrainRequest{Node: 2})))
	await(func(s *api.StatusResponse) bool { return len(s.GetCatalog().GetReplicas()) == 2 })
}
