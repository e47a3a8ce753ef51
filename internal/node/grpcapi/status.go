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
	return &api.StatusResponse{
		ClusterId:         status.Cluster.String(),
		Health:            toHealth(r.State()),
		Summary:           r.String(),
		Notes:             r.Notes(),
		ReplicationFactor: int32(status.Replicas),
		DeadAfter:         durationpb.New(status.DeadAfter),
		Nodes:             convertAll(r.Nodes, toNode),
		Shards:            convertAll(r.Shards, toGroup),
		Coordinators:      convertAll(r.Coordinators, toGroup),
		Catalog:           toGroup(r.Catalog),
		Retired:           convertAll(r.Retired, toGroup),
	}
}

func toNode(n health.Node) *api.Node {
	return &api.Node{
		Id:               uint32(n.ID),
		Address:          validText(n.Address),
		Zone:             validText(n.Zone),
		State:            toNodeState(n.State),
		Live:             n.Live,
		Silent:           durationpb.New(n.Silent),
		DiskLow:          n.DiskLow,
		OpenTransactions: int64(n.Open),
	}
}

func toGroup(g health.Group) *api.Group {
	group := &api.Group{
		Id:          uint32(g.ID),
		Name:        g.Name,
		Health:      toHealth(g.State),
		Leader:      uint32(g.Leader),
		Replicas:    toNodeIDs(g.Replicas),
		Locks:       int64(g.Load.Locks),
		Waiting:     int64(g.Load.Waiting),
		InDoubt:     int64(g.Load.InDoubt),
		MovingTo:    toNodeIDs(g.Target),
		CopiedBytes: g.Copied,
		Bytes:       int64(g.Bytes),
		Pinned:      g.Pinned,
		Phase:       toPhase(g.Phase),
	}
	if g.HasKeys {
		group.Range = &api.Range{Start: g.Range.Start, End: g.Range.End}
	}
	return group
}

func toNodeState(state string) api.Node_State {
	return api.Node_State(api.Node_State_value["STATE_"+strings.ToUpper(state)])
}

func toHealth(state health.State) api.Health {
	return api.Health(api.Health_value["HEALTH_"+strings.ToUpper(string(state))])
}

func toPhase(phase string) api.Group_Phase {
	return api.Group_Phase(api.Group_Phase_value["PHASE_"+strings.ToUpper(phase)])
}

func toNodeIDs(nodes []txn.NodeID) []uint32 {
	return convertAll(nodes, func(id txn.NodeID) uint32 { return uint32(id) })
}

func convertAll[A, B any](items []A, convert func(A) B) (converted []B) {
	for _, item := range items {
		converted = append(converted, convert(item))
	}
	return converted
}
