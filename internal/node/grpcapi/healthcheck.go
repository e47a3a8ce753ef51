package grpcapi

import (
	"context"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/kvd-db/kvd/api"
)

// watchPeriod is how far a health Watch can lag. A Check never does.
const watchPeriod = 250 * time.Millisecond

type healthService struct {
	*health.Server
	refresh func()
}

func (h healthService) Check(ctx context.Context, req *healthpb.HealthCheckRequest) (*healthpb.HealthCheckResponse, error) {
	h.refresh()
	return h.Server.Check(ctx, req)
}

func (s *Server) registerHealth(g grpc.ServiceRegistrar) {
	statuses := health.NewServer()
	var mu sync.Mutex // so that an older reading cannot overwrite a newer one
	refresh := func() {
		mu.Lock()
		defer mu.Unlock()
		status := healthpb.HealthCheckResponse_SERVING
		if s.checkServing() != nil {
			status = healthpb.HealthCheckResponse_NOT_SERVING
		}
		for _, service := range []string{"", api.KV_ServiceDesc.ServiceName, api.Cluster_ServiceDesc.ServiceName} {
			statuses.SetServingStatus(service, status)
		}
	}
	refresh()
	s.tasks.Every(s.tasks.Context(), watchPeriod, refresh)
	healthpb.RegisterHealthServer(g, healthService{statuses, refresh})
}
