package grpcapi

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/status"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func unanswered[Q any](context.Context, rpc.Header, *Q) (*rpc.Empty, error) {
	return nil, txn.NoReply.Errorf("the catalog has no leader")
}

func failure[R any](_ R, err error) error { return err }

// The reason UNAVAILABLE would promise that nothing was applied.
func TestAnUnansweredChangeHasNoReason(t *testing.T) {
	var mux rpc.Mux
	wire.Hello.Handle(&mux, func(context.Context, rpc.Header, *rpc.Empty) (*wire.HelloReply, error) {
		return &wire.HelloReply{Cluster: 1, Node: 1, Now: 1}, nil
	})
	wire.Status.Handle(&mux, func(context.Context, rpc.Header, *rpc.Empty) (*wire.StatusReply, error) {
		return &wire.StatusReply{Shards: []wire.GroupStatus{{ID: 1}}}, nil
	})
	wire.Split.Handle(&mux, unanswered)
	wire.Merge.Handle(&mux, unanswered)
	wire.Move.Handle(&mux, unanswered)
	wire.Drain.Handle(&mux, unanswered)
	synctest.Test(t, func(t *testing.T) {
		s := &Server{tasks: tasks.New(), node: Node{Clients: &mux, Cluster: func() txn.ClusterID { return 1 }, Err: func() error { return nil }}}
		defer s.Close()
		c, key := clusterService{server: s}, []byte("n")
		brief, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		for name, err := range map[string]error{
			"late":   failure(c.SplitShard(brief, &api.SplitShardRequest{Key: key})),
			"split":  failure(c.SplitShard(t.Context(), &api.SplitShardRequest{Key: key})),
			"merge":  failure(c.MergeShards(t.Context(), &api.MergeShardsRequest{Key: key})),
			"move":   failure(c.MoveReplica(t.Context(), &api.MoveReplicaRequest{Group: 1, FromNode: 1, ToNode: 2})),
			"drain":  failure(c.DrainNode(t.Context(), &api.DrainNodeRequest{Node: 1})),
			"remove": failure(c.RemoveNode(t.Context(), &api.RemoveNodeRequest{Node: 1})),
			"cancel": failure(c.CancelDrain(t.Context(), &api.CancelDrainRequest{Node: 1})),
		} {
			if got := status.Convert(err); len(got.Details()) > 0 || !strings.Contains(got.Message(), "goes on") {
				t.Errorf("%s: %v %v", name, err, got.Details())
			}
		}
	})
}
