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
