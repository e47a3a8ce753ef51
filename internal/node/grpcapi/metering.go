package grpcapi

import (
	"context"
	"slices"

	"google.golang.org/grpc"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/txn"
)

// Pools is the memory that the requests and replies of clients count against.
type Pools struct {
	Requests, Replies *memory.Pool
	// Overflow is for the requests of open transactions, when Requests is stuck.
	Overflow *memory.Pool
}

// Admission is room for one request.
type Admission struct {
	*memory.Share
	// Refusal, if set, must answer the request unless NamesTransaction holds for
	// it. That is known only once it has been read.
	Refusal error
}

// Admit waits for room for a request of that size. It fails with Unavailable.
func (p Pools) Admit(ctx context.Context, size int) (Admission, error) {
	if size <= memory.SmallRequest {
		return Admission{}, nil
	}
	share, err := p.Requests.Reserve(ctx, size)
	if err == nil {
		return Admission{Share: share}, nil
	}
	refusal := txn.Unavailable.Recode(err)
	if share, err = p.Overflow.Reserve(ctx, size); err != nil {
		return Admission{}, refusal
	}
	return Admission{share, refusal}, nil
}

// ForReply is memory.Pool.ForReply, for a method that returns values. The
// others get no share. The method is named as in /kvd.v1.KV/Get.
func (p Pools) ForReply(ctx context.Context, method string) (context.Context, *memory.Share) {
	switch method {
	case api.KV_Get_FullMethodName, api.KV_GetMany_FullMethodName, api.KV_Scan_FullMethodName:
		return p.Replies.ForReply(ctx)
	}
	return ctx, nil
}

// NamesTransaction reports whether a request belongs to an open transaction.
// Other calls may be waiting for its locks, so a full node still serves it.
func NamesTransaction(request any) bool {
	named, ok := request.(interface{ GetTransactionId() string })
	return ok && named.GetTransactionId() != ""
}

// meter registers services so that their calls count against the pools. An
// interceptor would come too late: gRPC has read the request by then.
type meter struct {
	server grpc.ServiceRegistrar
	pools  Pools
}

func (m meter) RegisterService(service *grpc.ServiceDesc, impl any) {
	metered := *service
	metered.Methods, metered.Streams = slices.Clone(service.Methods), slices.Clone(service.Streams)
	prefix := "/" + service.ServiceName + "/"
	for i, method := range service.Methods {
		metered.Methods[i].Handler = m.unary(prefix+method.MethodName, method.Handler)
	}
	for i, stream := range service.Streams {
		metered.Streams[i].Handler = m.streaming(prefix+stream.StreamName, stream.Handler)
	}
	m.server.RegisterService(&metered, impl)
}

func (m meter) unary(method string, handler grpc.MethodHandler) grpc.MethodHandler {
	return func(impl any, ctx context.Context, decode func(any) error, interceptor grpc.UnaryServerInterceptor) (any, error) {
		ctx, replyShare := m.pools.ForReply(ctx, method)
		defer replyShare.Release()
		request := incoming{ctx: ctx, pools: &m.pools, fallback: decode}
		defer request.release()
		reply, err := handler(impl, ctx, request.receive, interceptor)
		if err != nil {
			return nil, err
		}
		return counted(reply, replyShare), nil
	}
}

// streaming is for methods that take one request, as all of the API's do.
func (m meter) streaming(method string, handler grpc.StreamHandler) grpc.StreamHandler {
	return func(impl any, stream grpc.ServerStream) error {
		ctx, replyShare := m.pools.ForReply(stream.Context(), method)
		defer replyShare.Release()
		metered := &meteredStream{stream, incoming{ctx: ctx, pools: &m.pools, fallback: stream.RecvMsg}, replyShare}
		defer metered.request.release()
		return handler(impl, metered)
	}
}

type meteredStream struct {
	grpc.ServerStream
	request    incoming
	replyShare *memory.Share
}

func (s *meteredStream) Context() context.Context  { return s.request.ctx }
func (s *meteredStream) RecvMsg(message any) error { return s.request.receive(message) }

func (s *meteredStream) SendMsg(message any) error {
	return s.ServerStream.SendMsg(counted(message, s.replyShare))
}
