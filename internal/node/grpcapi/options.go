package grpcapi

import (
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"
)

const (
	// maxStreams bounds the calls of one connection, as a link bounds its own.
	maxStreams = 32 << 10
	// streamWindow is how much a client can send of a request that is not being
	// read. gRPC would otherwise let that grow to the largest request.
	streamWindow     = 64 << 10
	connectionWindow = 16 << 20
	// minPingInterval is half of the shortest keepalive that gRPC for Go allows,
	// so that pings which the network bunches up are not held against a client.
	minPingInterval = 5 * time.Second
)

// ServerOptions are those of a gRPC server that is given to Register with Pools.
func ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.ForceServerCodecV2(newReplyCodec()),
		grpc.MaxConcurrentStreams(maxStreams),
		grpc.MaxRecvMsgSize(MaxMessageBytes),
		grpc.StaticStreamWindowSize(streamWindow),
		grpc.StaticConnWindowSize(connectionWindow),
		grpc.ConnectionTimeout(5 * time.Second),
		grpc.WaitForHandlers(true),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: 30 * time.Second, Timeout: 30 * time.Second}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: minPingInterval, PermitWithoutStream: true}),
	}
}
