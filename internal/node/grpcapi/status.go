package grpcapi

import (
	"context"
	"strings"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

func (s clusterService) Status(ctx context.Context, _ *api.StatusRequest) (*api.StatusResponse, error) {
	return handle(ctx, s.server, func(ctx context.Context, c *client.Client) (*api.StatusResponse, error) {
		status, err := c.Status(ctx)
		if err != nil {
			return nil, err
		}
		return toStatusResponse(status), nil
	})
}

func toStatusResponse(status *wire.StatusReply) *api.StatusResponse {
	r := health.Of(status)
	reply := &api.StatusResponse{
		ClusterId: status.Cluster.String(), Health: toHealth(r.State()), Summary: r.String(), Notes: r.Notes(),
		ReplicationFactor: int32(status.Replicas), DeadAfter: durationpb.New(status.DeadAfter),
	}
	for _, n := range status.Nodes {
		reply.Nodes = append(reply.Nodes, &api.Node{
			Id: uint32(n.ID), Address: validText(n.Address), Live: n.Live, DiskLow: n.DiskLow, OpenTransactions: int64(n.Open),
			Zone: validText(n.Zone), State: api.Node_State(api.Node_State_value["STATE_"+strings.ToUpper(n.State)]), Silent: durationpb.New(n.Silent),
		})
	}
	catalog := len(status.Shards) + len(status.Coordinators)
	for i, g := range health.Groups(status) {
		switch group := toGroup(g, r.Group(g)); {
		case i < len(status.Shards):
			group.Range = &api.Range{Start: g.Range.Start, End: g.Range.End}
			reply.Shards = append(reply.Shards, group)
		case i < catalog:
			reply.Coordinators = append(reply.Coordinators, group)
		case i == catalog:
			reply.Catalog = group
		default:
			reply.Retired = append(reply.Retired, group)
		}
	}
	return reply
}

func toHealth(state health.State) api.Health {
	return api.Health(api.Health_value["HEALTH_"+strings.ToUpper(string(state))])
}

func toPhase(phase string) api.Group_Phase {
	return api.Group_Phase(api.Group_Phase_value["PHASE_"+strings.ToUpper(phase)])
}

func toGroup(g wire.GroupStatus, state health.State) *api.Group {
	return &api.Group{
		Id: uint32(g.ID), Name: g.Name, Health: toHealth(state), Leader: uint32(g.Leader), Replicas: toNodes(g.Replicas),
		Locks: int64(g.Load.Locks), Waiting: int64(g.Load.Waiting), InDoubt: int64(g.Load.InDoubt),
		MovingTo: toNodes(g.Target), CopiedBytes: g.Copied, Bytes: int64(g.Bytes), Pinned: g.Pinned, Phase: toPhase(g.Phase),
	}
}

func toNodes(nodes []txn.NodeID) (ids []uint32) {
	for _, node := range nodes {
		ids = append(ids, uint32(node))
	}
	return ids
}
