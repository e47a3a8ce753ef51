package grpcapi_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	reflectionpb "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/node/grpcapi"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

var alice, zoe = []byte("alice"), []byte("zoe")

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func errOf[T any](_ T, err error) error { return err }

func dial(t *testing.T, address string) *grpc.ClientConn {
	conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithNoProxy(), grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(32<<20)))
	ok(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func start(t *testing.T, config node.Config) *grpc.ClientConn {
	config.Dir = t.TempDir()
	n, err := node.Start(t.Context(), config)
	ok(t, err)
	t.Cleanup(func() { ok(t, n.Close()) })
	return dial(t, n.Address())
}

func twoShards(t *testing.T) (context.Context, api.KVClient) {
	return t.Context(), api.NewKVClient(start(t, node.Config{Listen: "127.0.0.1:0", Init: &wire.InitRequest{SplitAt: [][]byte{[]byte("n")}}}))
}

func fails(t *testing.T, err error, code codes.Code, reason api.ErrorReason, words string) *errdetails.ErrorInfo {
	t.Helper()
	s := status.Convert(err)
	for _, detail := range s.Details() {
		if info, _ := detail.(*errdetails.ErrorInfo); info.GetDomain() == "kvd" && info.GetReason() == reason.String() &&
			s.Code() == code && strings.Contains(s.Message(), words) {
			return info
		}
	}
	t.Fatalf("got %v %v; want %v, %v and %q", err, s.Details(), code, reason, words)
	return nil
}

func begin(t *testing.T, kv api.KVClient, req *api.BeginRequest) string {
	t.Helper()
	reply, err := kv.Begin(t.Context(), req)
	ok(t, err)
	return reply.GetTransactionId()
}

func scan(t *testing.T, kv api.KVClient, req *api.ScanRequest) (pages []*api.ScanResponse) {
	t.Helper()
	stream, err := kv.Scan(t.Context(), req)
	ok(t, err)
	for {
		page, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return pages
		}
		ok(t, err)
		pages = append(pages, page)
	}
}

func scans(t *testing.T, kv api.KVClient, req *api.ScanRequest, want ...string) {
	t.Helper()
	var got []string
	for _, page := range scan(t, kv, req) {
		for _, pair := range page.GetPairs() {
			got = append(got, string(pair.GetKey())+"="+string(pair.GetValue()))
		}
	}
	if !slices.Equal(got, want) {
		t.Fatalf("scanned %q; want %q", got, want)
	}
}

func TestTransaction(t *testing.T) {
	ctx, kv := twoShards(t)
	id := begin(t, kv, &api.BeginRequest{})
	fails(t, errOf(kv.Get(ctx, &api.GetRequest{Key: alice, TransactionId: id, ForUpdate: true})), codes.NotFound, api.ErrorReason_KEY_NOT_FOUND, "")
	ok(t, errOf(kv.Put(ctx, &api.PutRequest{Key: alice, Value: []byte("9"), TransactionId: id})))
	ok(t, errOf(kv.Put(ctx, &api.PutRequest{Key: zoe, TransactionId: id})))
	scans(t, kv, &api.ScanRequest{TransactionId: id}, "alice=9", "zoe=")
	scans(t, kv, &api.ScanRequest{})
	first, err := kv.Commit(ctx, &api.CommitRequest{TransactionId: id})
	ok(t, err)
	again, err := kv.Commit(ctx, &api.CommitRequest{TransactionId: id})
	ok(t, err)
	resolved, err := kv.Resolve(ctx, &api.ResolveRequest{TransactionId: id})
	at := first.GetCommitTimestamp()
	if err != nil || at == 0 || again.GetCommitTimestamp() != at || resolved.GetCommitTimestamp() != at {
		t.Fatal(first, again, resolved, err)
	}
	fails(t, errOf(kv.Rollback(ctx, &api.RollbackRequest{TransactionId: id})), codes.FailedPrecondition, api.ErrorReason_TRANSACTION_DONE, "committed")

	id = begin(t, kv, &api.BeginRequest{})
	ok(t, errOf(kv.DeleteRange(ctx, &api.DeleteRangeRequest{Range: &api.Range{}, TransactionId: id})))
	scans(t, kv, &api.ScanRequest{TransactionId: id})
	ok(t, errOf(kv.Rollback(ctx, &api.RollbackRequest{TransactionId: id})))
	fails(t, errOf(kv.Commit(ctx, &api.CommitRequest{TransactionId: id})), codes.Aborted, api.ErrorReason_ABORTED, "")
	scans(t, kv, &api.ScanRequest{Reverse: true, Limit: 1}, "zoe=")
	scans(t, kv, &api.ScanRequest{Range: &api.Range{End: zoe}, KeysOnly: true}, "alice=")

	ok(t, errOf(kv.Delete(ctx, &api.DeleteRequest{Key: alice})))
	ok(t, errOf(kv.DeleteRange(ctx, &api.DeleteRangeRequest{Range: &api.Range{Start: zoe}})))
	scans(t, kv, &api.ScanRequest{})
	id = begin(t, kv, &api.BeginRequest{ReadOnly: true, At: at})
	for _, req := range []*api.GetManyRequest{{At: at}, {TransactionId: id}} {
		req.Keys = [][]byte{alice, []byte("bob"), zoe}
		reply, err := kv.GetMany(ctx, req)
		if r := reply.GetResults(); err != nil || reply.GetReadTimestamp() != at || string(r[0].GetValue()) != "9" || r[1].GetFound() || !r[2].GetFound() {
			t.Fatal(reply, err)
		}
	}
	fails(t, errOf(kv.Put(ctx, &api.PutRequest{Key: zoe, TransactionId: id})), codes.InvalidArgument, api.ErrorReason_INVALID, "read-only")
	fails(t, errOf(kv.Get(ctx, &api.GetRequest{Key: zoe, At: 1})), codes.OutOfRange, api.ErrorReason_TOO_OLD, "history")
}

func TestBadRequests(t *testing.T) {
	ctx, kv := twoShards(t)
	for words, err := range map[string]error{
		"empty":                errOf(kv.Put(ctx, &api.PutRequest{})),
		"no range":             errOf(kv.DeleteRange(ctx, &api.DeleteRangeRequest{})),
		"not a transaction id": errOf(kv.Commit(ctx, &api.CommitRequest{})),
		"for_update":           errOf(kv.Get(ctx, &api.GetRequest{Key: alice, ForUpdate: true})),
		"not both":             errOf(kv.Get(ctx, &api.GetRequest{Key: alice, At: 1, TransactionId: "x"})),
		"idle timeout":         errOf(kv.Begin(ctx, &api.BeginRequest{IdleTimeout: durationpb.New(-time.Second)})),
	} {
		fails(t, err, codes.InvalidArgument, api.ErrorReason_INVALID, words)
	}
}

func TestAnIdleTransactionGivesWay(t *testing.T) {
	ctx, kv := twoShards(t)
	id := begin(t, kv, &api.BeginRequest{IdleTimeout: durationpb.New(time.Second)})
	_, _ = kv.Get(ctx, &api.GetRequest{Key: alice, TransactionId: id})
	ok(t, errOf(kv.Put(ctx, &api.PutRequest{Key: alice})))
	fails(t, errOf(kv.Commit(ctx, &api.CommitRequest{TransactionId: id})), codes.Aborted, api.ErrorReason_ABORTED, "idle")
}

func TestMessageSizes(t *testing.T) {
	ctx, kv := twoShards(t)
	value := bytes.Repeat([]byte("v"), 4<<20+1)
	fails(t, errOf(kv.Put(ctx, &api.PutRequest{Key: alice, Value: value})), codes.ResourceExhausted, api.ErrorReason_TOO_LARGE, "4 MiB")
	ok(t, errOf(kv.Put(ctx, &api.PutRequest{Key: alice, Value: value[1:]})))
	ok(t, errOf(kv.Put(ctx, &api.PutRequest{Key: zoe})))
	if reply, err := kv.Get(ctx, &api.GetRequest{Key: alice}); err != nil || !bytes.Equal(reply.GetValue(), value[1:]) {
		t.Fatalf("read %d bytes, %v", len(reply.GetValue()), err)
	}
	ok(t, errOf(kv.GetMany(ctx, &api.GetManyRequest{Keys: slices.Repeat([][]byte{alice}, 4)})))
	fails(t, errOf(kv.GetMany(ctx, &api.GetManyRequest{Keys: slices.Repeat([][]byte{alice}, 5)})), codes.ResourceExhausted, api.ErrorReason_TOO_LARGE, "16 MiB")
	if pages := scan(t, kv, &api.ScanRequest{}); len(pages) != 2 || pages[1].GetReadTimestamp() == 0 {
		t.Fatalf("got %d pages; want the large row in one of its own", len(pages))
	}
}

func health(t *testing.T, conn *grpc.ClientConn, want healthpb.HealthCheckResponse_ServingStatus) {
	t.Helper()
	for _, service := range []string{"", "kvd.v1.KV"} {
		if reply, err := healthpb.NewHealthClient(conn).Check(t.Context(), &healthpb.HealthCheckRequest{Service: service}); reply.GetStatus() != want {
			t.Fatalf("health = %v, %v; want %v", reply, err, want)
		}
	}
}

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	ok(t, err)
	return l
}

func TestInitStatusAndPinning(t *testing.T) {
	l := listen(t)
	ok(t, l.Close())
	conn := start(t, node.Config{Listen: l.Addr().String(), Join: []string{l.Addr().String()}})
	ctx, kv, cluster := t.Context(), api.NewKVClient(conn), api.NewClusterClient(conn)
	health(t, conn, healthpb.HealthCheckResponse_NOT_SERVING)
	fails(t, errOf(kv.Put(ctx, &api.PutRequest{Key: alice})), codes.Unavailable, api.ErrorReason_UNAVAILABLE, "init")
	ok(t, errOf(cluster.Init(ctx, &api.InitRequest{SplitAt: [][]byte{zoe}})))
	health(t, conn, healthpb.HealthCheckResponse_SERVING)
	fails(t, errOf(cluster.Init(ctx, &api.InitRequest{})), codes.AlreadyExists, api.ErrorReason_ALREADY_EXISTS, "")

	state, err := cluster.Status(ctx, &api.StatusRequest{})
	if shards := state.GetShards(); err != nil || len(shards) != 2 || !bytes.Equal(shards[1].GetRange().GetStart(), zoe) || !state.GetNodes()[0].GetLive() {
		t.Fatal(state, err)
	}
	check, err := cluster.Check(ctx, &api.CheckRequest{})
	if err != nil || len(check.GetGroups()) != 4 || len(check.GetGroups()[0].GetReplicas()[0].GetHash()) == 0 {
		t.Fatal(check, err)
	}
	pin := func(id string) context.Context { return metadata.AppendToOutgoingContext(ctx, "kvd-cluster", id) }
	fails(t, errOf(kv.Put(pin("0000000000000002"), &api.PutRequest{Key: alice})), codes.FailedPrecondition, api.ErrorReason_WRONG_CLUSTER, state.GetClusterId())
	ok(t, errOf(kv.Put(pin(state.GetClusterId()), &api.PutRequest{Key: zoe})))
	scans(t, kv, &api.ScanRequest{}, "zoe=")
}

func TestANodeThatCannotServe(t *testing.T) {
	n, err := node.Start(t.Context(), node.Config{Dir: t.TempDir()})
	ok(t, err)
	defer n.Close()
	life, fail := context.WithCancel(t.Context())
	defer fail()
	server, l := grpc.NewServer(), listen(t)
	defer grpcapi.Register(server, grpcapi.Node{
		Cluster: func() txn.ClusterID { return 1 }, Err: life.Err,
		Clients: rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
			if req.Method == wire.Hello.ID {
				return n.Clients().Call(ctx, req)
			}
			return nil, txn.Unavailable.Errorf("no majority")
		}),
	}).Close()
	go func() { _ = server.Serve(l) }()
	defer server.Stop()
	conn := dial(t, l.Addr().String())
	kv := api.NewKVClient(conn)

	ctx, cancel := context.WithTimeout(t.Context(), time.Hour) // not to be waited out
	defer cancel()
	fails(t, errOf(kv.Get(ctx, &api.GetRequest{Key: alice})), codes.Unavailable, api.ErrorReason_UNAVAILABLE, "no majority")

	fail()
	health(t, conn, healthpb.HealthCheckResponse_NOT_SERVING)
	id := txn.NewID(1, 1, txn.Traits{}).String()
	for _, err := range []error{errOf(kv.Commit(ctx, &api.CommitRequest{TransactionId: id})), errOf(kv.Resolve(ctx, &api.ResolveRequest{TransactionId: id}))} {
		if info := fails(t, err, codes.Unknown, api.ErrorReason_COMMIT_UNKNOWN, "failed"); info.GetMetadata()["transaction_id"] != id {
			t.Errorf("%v does not hold the id", info)
		}
	}
}

func TestReflectionDescribesAllThatItLists(t *testing.T) {
	stream, err := reflectionpb.NewServerReflectionClient(start(t, node.Config{Listen: "127.0.0.1:0"})).ServerReflectionInfo(t.Context())
	ok(t, err)
	ask := func(req *reflectionpb.ServerReflectionRequest) *reflectionpb.ServerReflectionResponse {
		ok(t, stream.Send(req))
		reply, err := stream.Recv()
		ok(t, err)
		return reply
	}
	var names []string
	list := ask(&reflectionpb.ServerReflectionRequest{MessageRequest: &reflectionpb.ServerReflectionRequest_ListServices{}})
	for _, service := range list.GetListServicesResponse().GetService() {
		names = append(names, service.GetName())
		symbol := &reflectionpb.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: service.GetName()}
		if reply := ask(&reflectionpb.ServerReflectionRequest{MessageRequest: symbol}); reply.GetFileDescriptorResponse() == nil {
			t.Errorf("%s: %v", service.GetName(), reply.GetErrorResponse())
		}
	}
	if !slices.Contains(names, "kvd.v1.KV") || !slices.Contains(names, "kvd.v1.Cluster") {
		t.Errorf("listed %q", names)
	}
}
