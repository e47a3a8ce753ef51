package rpc

import (
	"context"
	"errors"
	"io"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// LinkService is the gRPC service that carries links. Its name holds the
// version of the link protocol.
const LinkService = "kvd.link.v1.Link"

// Port is one of the service's two streams.
type Port string

// Clients and nodes reach different handlers.
const (
	ClientPort Port = "Client"
	PeerPort   Port = "Peer"
)

// FromHeader is the gRPC metadata in which a node gives its own address. It
// informs proxies and is not trusted.
const FromHeader = "kvd-from"

const (
	dialTimeout = 2 * time.Second
	// A fixed window turns off gRPC's bandwidth probes, which would double
	// the packets of a quiet link.
	windowBytes = 4 << 20
)

type messageStream interface {
	SendMsg(m any) error
	RecvMsg(m any) error
}

type grpcStream struct{ stream messageStream }

func (s grpcStream) Send(frame []byte) error {
	return s.stream.SendMsg(&wrapperspb.BytesValue{Value: frame})
}

func (s grpcStream) Recv() ([]byte, error) {
	var frame wrapperspb.BytesValue
	if err := s.stream.RecvMsg(&frame); err != nil {
		if errors.Is(err, io.EOF) {
			return nil, err
		}
		return nil, errors.New(status.Convert(err).Message())
	}
	return frame.Value, nil
}

// Dial opens a link to a node, and returns once that has answered. A node
// passes its own address as from.
func Dial(ctx context.Context, address string, port Port, from string) (*Link, error) {
	conn, err := grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithNoProxy(), grpc.WithDisableRetry(),
		grpc.WithStaticStreamWindowSize(windowBytes), grpc.WithStaticConnWindowSize(windowBytes))
	if err != nil {
		return nil, txn.NotSent.Errorf("%s: %v", address, err)
	}
	life, cancel := context.WithCancel(metadata.AppendToOutgoingContext(context.Background(), FromHeader, from))
	hangUp := func() {
		cancel()
		_ = conn.Close() // fails only if already closed
	}
	ctx, stopTimer := context.WithTimeout(ctx, dialTimeout)
	defer stopTimer()
	detach := context.AfterFunc(ctx, cancel)
	stream, err := conn.NewStream(life, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, "/"+LinkService+"/"+string(port))
	if err == nil {
		_, err = grpcStream{stream}.Recv() // the greeting
	}
	if !detach() {
		err = errors.New("it did not answer in time")
	}
	if err != nil {
		hangUp()
		return nil, txn.NotSent.Errorf("%s: %s", address, dialProblem(err))
	}
	return NewLink(address, grpcStream{stream}, hangUp), nil
}

// dialProblem strips gRPC's wrapping from the reason why a dial failed.
func dialProblem(err error) string {
	text := status.Convert(err).Message()
	if _, cause, ok := strings.Cut(text, "Error while dialing: "); ok {
		text = strings.TrimSuffix(cause[strings.LastIndex(cause, ": ")+1:], `"`)
	}
	return strings.TrimSpace(text)
}

// ServerOptions are what a gRPC server needs to carry links well.
func ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.StaticStreamWindowSize(windowBytes), grpc.StaticConnWindowSize(windowBytes),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: 30 * time.Second, Timeout: 30 * time.Second}),
		grpc.ConnectionTimeout(5 * time.Second),
		grpc.WaitForHandlers(true),
	}
}

// Register serves links on s.
func Register(s *grpc.Server, clients, peers Caller, workers *tasks.Group) {
	describe := func(port Port, handler Caller) grpc.StreamDesc {
		return grpc.StreamDesc{
			StreamName: string(port), ClientStreams: true, ServerStreams: true,
			Handler: func(_ any, stream grpc.ServerStream) error {
				link := grpcStream{stream}
				if err := link.Send(nil); err != nil {
					return err
				}
				return ServeLink(stream.Context(), link, handler, workers)
			},
		}
	}
	s.RegisterService(&grpc.ServiceDesc{
		ServiceName: LinkService,
		Streams:     []grpc.StreamDesc{describe(ClientPort, clients), describe(PeerPort, peers)},
	}, nil)
}
