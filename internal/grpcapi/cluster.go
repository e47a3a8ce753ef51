package grpcapi

import (
	"context"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/wire"
)

type clusterService struct {
	api.UnimplementedClusterServer
	server *Server
}

func (s clusterService) Init(ctx context.Context, req *api.InitRequest) (*api.InitResponse, error) {
	return handleAnyTime(ctx, s.server, func(ctx context.Context, c *client.Client) (*api.InitResponse, error) {
		return &api.InitResponse{}, c.Init(ctx, wire.InitRequest{
			SplitAt: req.GetSplitAt(), Replicas: int(req.GetReplicas()), Coordinators: int(req.GetCoordinators()),
		})
	})
}

func (s clusterService) Status(ctx context.Context, _ *api.StatusRequest) (*api.StatusResponse, error) {
	return handle(ctx, s.server, func(ctx context.Context, c *client.Client) (*api.StatusResponse, error) {
		status, err := c.Status(ctx)
		if err != nil {
			return nil, err
		}
		reply := &api.StatusResponse{ClusterId: status.Cluster.String(), Catalog: toGroup(status.Catalog)}
		for _, n := range status.Nodes {
			reply.Nodes = append(reply.Nodes,
				&api.Node{Id: uint32(n.ID), Address: validText(n.Address), Live: n.Live, DiskLow: n.DiskLow, OpenTransactions: int64(n.Open)})
		}
		for _, g := range status.Coordinators {
			reply.Coordinators = append(reply.Coordinators, toGroup(g))
		}
		for _, g := range status.Shards {
			shard := toGroup(g)
			shard.Range = &api.Range{Start: g.Range.Start, End: g.Range.End}
			reply.Shards = append(reply.Shards, shard)
		}
		return reply, nil
	})
}

func toGroup(g wire.GroupStatus) *api.Group {
	group := &api.Group{
		Id: uint32(g.ID), Leader: uint32(g.Leader),
		Locks: int64(g.Load.Locks), Waiting: int64(g.Load.Waiting), InDoubt: int64(g.Load.InDoubt),
	}
	for _, node := range g.Replicas {
		group.Replicas = append(group.Replicas, uint32(node))
	}
	return group
}

func (s clusterService) Check(ctx context.Context, _ *api.CheckRequest) (*api.CheckResponse, error) {
	return handle(ctx, s.server, func(ctx context.Context, c *client.Client) (*api.CheckResponse, error) {
		check, err := c.Check(ctx)
		if err != nil {
			return nil, err
		}
		reply := &api.CheckResponse{}
		for _, g := range check.Groups {
			group := &api.GroupCheck{Id: uint32(g.ID), Name: g.Name, LogIndex: g.Index}
			for _, r := range g.Replicas {
				group.Replicas = append(group.Replicas, &api.ReplicaCheck{Node: uint32(r.Node), Hash: r.Hash, Problem: validText(r.Problem)})
			}
			reply.Groups = append(reply.Groups, group)
		}
		return reply, nil
	})
}
