package grpcapi

import (
	"context"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

func (s clusterService) SplitShard(ctx context.Context, req *api.SplitShardRequest) (*api.SplitShardResponse, error) {
	return handle(ctx, s.server, func(ctx context.Context, c *client.Client) (*api.SplitShardResponse, error) {
		return &api.SplitShardResponse{}, c.Split(ctx, req.GetKey())
	})
}

func (s clusterService) MergeShards(ctx context.Context, req *api.MergeShardsRequest) (*api.MergeShardsResponse, error) {
	return handle(ctx, s.server, func(ctx context.Context, c *client.Client) (*api.MergeShardsResponse, error) {
		status, err := c.Status(ctx)
		if err != nil {
			return nil, err
		}
		_, found := health.Boundary(status, req.GetKey())
		return &api.MergeShardsResponse{BoundaryFound: found}, c.Merge(ctx, req.GetKey())
	})
}

func (s clusterService) MoveReplica(ctx context.Context, req *api.MoveReplicaRequest) (*api.MoveReplicaResponse, error) {
	return handle(ctx, s.server, func(ctx context.Context, c *client.Client) (*api.MoveReplicaResponse, error) {
		move := wire.MoveRequest{Group: txn.GroupID(req.GetGroup()), From: txn.NodeID(req.GetFromNode()), To: txn.NodeID(req.GetToNode())}
		if move.From == 0 || move.To == 0 || move.From == move.To {
			return nil, txn.Invalid.Errorf("from_node and to_node must be the ids of two nodes")
		}
		return &api.MoveReplicaResponse{}, c.Move(ctx, move)
	})
}

func (s clusterService) DrainNode(ctx context.Context, req *api.DrainNodeRequest) (*api.DrainNodeResponse, error) {
	return handle(ctx, s.server, func(ctx context.Context, c *client.Client) (*api.DrainNodeResponse, error) {
		warning, err := drain(ctx, c, wire.DrainRequest{Node: txn.NodeID(req.GetNode())})
		return &api.DrainNodeResponse{Warning: warning}, err
	})
}

func (s clusterService) RemoveNode(ctx context.Context, req *api.RemoveNodeRequest) (*api.RemoveNodeResponse, error) {
	return handle(ctx, s.server, func(ctx context.Context, c *client.Client) (*api.RemoveNodeResponse, error) {
		warning, err := drain(ctx, c, wire.DrainRequest{Node: txn.NodeID(req.GetNode()), Remove: true})
		return &api.RemoveNodeResponse{Warning: warning}, err
	})
}

func (s clusterService) CancelDrain(ctx context.Context, req *api.CancelDrainRequest) (*api.CancelDrainResponse, error) {
	return handle(ctx, s.server, func(ctx context.Context, c *client.Client) (*api.CancelDrainResponse, error) {
		return &api.CancelDrainResponse{}, c.Drain(ctx, wire.DrainRequest{Node: txn.NodeID(req.GetNode()), Cancel: true})
	})
}

// drain reads the status first, since this node may be the one that is removed.
func drain(ctx context.Context, c *client.Client, req wire.DrainRequest) (warning string, err error) {
	status, err := c.Status(ctx)
	if err != nil {
		return "", err
	}
	warning = health.Without(status, req.Node)
	return warning, c.Drain(ctx, req)
}
