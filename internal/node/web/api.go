package web

import (
	"cmp"
	"context"
	"io"
	"iter"
	"mime"
	"net/http"
	"strings"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/internal/node/grpcapi"
	"github.com/kvd-db/kvd/txn"
)

// api serves each method of a service at POST /package.Service/Method, as
// grpc-gateway does for methods without annotations. It works from the
// descriptors that kvd.proto generates, so a new method needs nothing here.
type api struct {
	routes  *http.ServeMux
	gateway *runtime.ServeMux
	pools   grpcapi.Pools
	calls   *calls
}

func newAPI(routes *http.ServeMux, pools grpcapi.Pools, calls *calls) *api {
	onlyClusterHeader := func(name string) (string, bool) {
		return grpcapi.ClusterHeader, strings.EqualFold(name, grpcapi.ClusterHeader)
	}
	gateway := runtime.NewServeMux(runtime.WithIncomingHeaderMatcher(onlyClusterHeader))
	return &api{routes: routes, gateway: gateway, pools: pools, calls: calls}
}

func marshaler() runtime.Marshaler {
	return &runtime.JSONPb{MarshalOptions: protojson.MarshalOptions{UseProtoNames: true, EmitUnpopulated: true}}
}

// refuse answers with an error in the form that the API's own errors have.
func refuse(w http.ResponseWriter, r *http.Request, httpStatus int, err error) {
	runtime.HTTPError(r.Context(), runtime.NewServeMux(), marshaler(), quietWriter{w}, r, &runtime.HTTPStatusError{HTTPStatus: httpStatus, Err: grpcapi.StatusError(err)})
}

// RegisterService makes api a grpc.ServiceRegistrar.
func (a *api) RegisterService(service *grpc.ServiceDesc, impl any) {
	prefix := "/" + service.ServiceName + "/"
	a.routes.HandleFunc(prefix, func(w http.ResponseWriter, r *http.Request) {
		refuse(w, r, http.StatusNotFound, txn.Invalid.Errorf("there is no method %.80q", r.URL.Path))
	})
	for _, method := range service.Methods {
		a.handle(prefix+method.MethodName, func(w http.ResponseWriter, r *http.Request, c *call) {
			reply, err := method.Handler(impl, c.ctx, c.RecvMsg, nil)
			if err != nil {
				runtime.HTTPError(c.ctx, a.gateway, marshaler(), w, r, err)
				return
			}
			written := c.countWhileWriting()
			defer written()
			runtime.ForwardResponseMessage(c.ctx, a.gateway, marshaler(), w, r, reply.(proto.Message))
		})
	}
	for _, stream := range service.Streams {
		a.handle(prefix+stream.StreamName, func(w http.ResponseWriter, r *http.Request, c *call) {
			next, stop := iter.Pull2(func(yield func(proto.Message, error) bool) {
				c.yield = yield
				if err := stream.Handler(impl, c); err != nil {
					yield(nil, err)
				} else {
					yield(nil, io.EOF)
				}
			})
			defer stop()
			runtime.ForwardResponseStream(c.ctx, a.gateway, marshaler(), w, r, func() (proto.Message, error) {
				message, err, _ := next()
				return message, err
			})
		})
	}
}

func (a *api) handle(path string, serve func(http.ResponseWriter, *http.Request, *call)) {
	a.routes.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPost {
			w.Header().Set("Allow", http.MethodPost)
			refuse(w, r, http.StatusMethodNotAllowed, txn.Invalid.Errorf("every method takes a POST"))
			return
		}
		if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind != "application/json" {
			refuse(w, r, http.StatusUnsupportedMediaType, txn.Invalid.Errorf("send the header Content-Type: application/json"))
			return
		}
		if r.URL.RawQuery != "" {
			refuse(w, r, http.StatusBadRequest, txn.Invalid.Errorf("the URL takes no parameters; put them in the JSON body"))
			return
		}
		var refusal error
		if a.calls.enter() {
			defer a.calls.leave()
		} else {
			r = asSurplus(w, r)
			refusal = a.calls.errFull()
		}
		body, room, err := readBody(w, r, a.pools)
		defer room.Release()
		if err != nil {
			refuse(w, r, bodyStatus(err), err)
			return
		}
		ctx, cancel := context.WithCancel(r.Context()) // frees the timer of a Grpc-Timeout
		defer cancel()
		if ctx, err = runtime.AnnotateIncomingContext(ctx, a.gateway, r, path); err != nil {
			refuse(w, r, http.StatusBadRequest, txn.Invalid.Errorf("Grpc-Timeout must be a number and a unit, such as 5S"))
			return
		}
		ctx, replyShare := a.pools.ForReply(runtime.NewServerMetadataContext(ctx, runtime.ServerMetadata{}), path)
		defer replyShare.Release()
		serve(quietWriter{w}, r, &call{ctx: ctx, body: body, refusal: cmp.Or(refusal, room.Refusal), replyShare: replyShare})
	})
}

// quietWriter hides a lost client from grpc-gateway, which would print it to
// stderr, outside the node's log. A failed write still ends the request's context.
type quietWriter struct{ http.ResponseWriter }

func (w quietWriter) Write(data []byte) (int, error) {
	_, _ = w.ResponseWriter.Write(data)
	return len(data), nil
}

func (w quietWriter) Flush() { _ = http.NewResponseController(w.ResponseWriter).Flush() }

// call is one request, as the grpc.ServerStream that a method expects.
type call struct {
	ctx      context.Context
	body     []byte
	received bool
	yield    func(proto.Message, error) bool
	// refusal, if set, is the answer, unless the request names a transaction.
	refusal    error
	replyShare *memory.Share
}

// countWhileWriting returns the function to call when a message has been written.
// A client that is slow to take it holds up the others only for a while.
func (c *call) countWhileWriting() (written func()) {
	share := c.replyShare.Detach()
	if share == nil {
		return func() {}
	}
	expiry := time.AfterFunc(memory.StallTime, share.Release)
	return func() {
		expiry.Stop()
		share.Release()
	}
}

func (c *call) Context() context.Context { return c.ctx }

// RecvMsg refuses unknown fields: a misspelt condition must not become no condition.
func (c *call) RecvMsg(message any) error {
	if c.received {
		return io.EOF
	}
	body := c.body
	c.body = nil
	c.received = true
	if len(body) > 0 {
		if err := protojson.Unmarshal(body, message.(proto.Message)); err != nil {
			return grpcapi.StatusError(txn.Invalid.Errorf("bad JSON (keys and values are in base64): %.200s", err.Error()))
		}
	}
	if c.refusal != nil && !grpcapi.NamesTransaction(message) {
		return grpcapi.StatusError(c.refusal)
	}
	return nil
}

func (c *call) SendMsg(message any) error {
	if err := c.ctx.Err(); err != nil {
		return grpcapi.StatusError(err)
	}
	written := c.countWhileWriting()
	defer written()
	if !c.yield(message.(proto.Message), nil) {
		return context.Canceled
	}
	return nil
}

// The API has no response metadata.
func (*call) SetHeader(metadata.MD) error  { return nil }
func (*call) SendHeader(metadata.MD) error { return nil }
func (*call) SetTrailer(metadata.MD)       {}
