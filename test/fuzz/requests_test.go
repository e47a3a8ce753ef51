package fuzz

import (
	"bytes"
	"context"
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// requestTimeout bounds one request, which is free to wait for a lock.
const requestTimeout = time.Second

// target is a lone node with two shards, and a well-behaved client of it.
type target struct {
	node   *node.Node
	client *client.Client
}

func start(f *testing.F, listen string) *target {
	n, err := node.Start(f.Context(), node.Config{
		Dir: "data", FS: vfs.NewMem(), Listen: listen, Init: &wire.InitRequest{SplitAt: [][]byte{[]byte("n")}},
	})
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() {
		if err := n.Close(); err != nil {
			f.Error(err)
		}
	})
	c, err := client.Open(f.Context(), []string{"node"}, client.Settings{Dial: client.Local(n.Clients())})
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() { _ = c.Close() })
	return &target{n, c}
}

// Call passes the node a request that names its cluster.
func (s *target) Call(ctx context.Context, req rpc.Request) ([]byte, error) {
	req.Cluster = s.client.Cluster()
	return s.node.Clients().Call(ctx, req)
}

// try opens a transaction for send to name, and afterwards requires a commit
// across both shards.
func (s *target) try(t *testing.T, send func(context.Context, txn.ID)) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	open, err := wire.Begin.Call(ctx, s, &wire.BeginRequest{})
	if err != nil {
		t.Fatal(err)
	}
	limited, stop := context.WithTimeout(ctx, requestTimeout)
	defer stop()
	send(limited, open.ID)
	// Committing takes whatever was accepted through the log.
	if _, err := wire.Commit.Call(limited, s, &wire.CommitRequest{Step: wire.Step{ID: open.ID}}); err != nil && txn.CodeOf(err) == txn.Internal {
		t.Fatalf("committing what was accepted: %v", err)
	}
	// An input may have prepared a transaction of its own, which nothing else ends.
	prepared, err := s.client.Prepared(ctx)
	if err != nil {
		t.Fatal(err)
	}
	for _, p := range prepared {
		if _, err := s.client.DecidePrepared(ctx, p.ID, false); err != nil && txn.CodeOf(err) == txn.Internal {
			t.Fatal(err)
		}
	}
	_, err = s.client.Apply(ctx, txn.Write{Op: txn.Put, Key: []byte("canary")}, txn.Write{Op: txn.Put, Key: []byte("sparrow")})
	if err = errors.Join(err, s.node.Err()); err != nil {
		t.Fatalf("the node no longer serves: %v", err)
	}
}

// In an input, a run of question marks stands for the open transaction's id.
func withID(body, id []byte) []byte {
	return bytes.ReplaceAll(body, bytes.Repeat([]byte("?"), len(id)), id)
}

func FuzzGoClientRequests(f *testing.F) {
	s := start(f, "")
	var id txn.ID
	copy(id[:], bytes.Repeat([]byte("?"), len(id)))
	a, z := []byte("a"), []byte("z")
	step := &wire.Step{ID: id, Writes: []txn.Write{{Op: txn.DeleteRange, Key: a, End: z}, {Op: txn.Put, Key: a, Value: z}, {Op: txn.Delete, Key: z}}}
	query := txn.Query{Range: txn.Range{Start: a, End: z}, Limit: 2, Reverse: true}
	add := func(method rpc.MethodID, request codec.Message) { f.Add(uint8(method), codec.Encode(request)) }
	add(wire.Hello.ID, &rpc.Empty{})
	add(wire.Init.ID, &wire.InitRequest{SplitAt: [][]byte{a}, Replicas: 1})
	add(wire.Status.ID, &rpc.Empty{})
	add(wire.Check.ID, &rpc.Empty{})
	add(wire.KeepAlive.ID, &wire.KeepAliveRequest{IDs: []txn.ID{id}, OldestSnapshot: 1})
	add(wire.Snapshot.ID, &wire.Stamp{Timestamp: -1})
	add(wire.Begin.ID, &wire.BeginRequest{ReadOnly: true, IdleTimeout: time.Second})
	add(wire.Get.ID, &wire.GetRequest{Keys: [][]byte{a}})
	add(wire.Get.ID, &wire.GetRequest{})
	add(wire.Get.ID, &wire.GetRequest{Source: wire.Source{At: -1}, Keys: [][]byte{a, z}})
	add(wire.Get.ID, &wire.GetRequest{Source: wire.Source{Step: step, ForUpdate: true}, Keys: [][]byte{a, z}})
	add(wire.Get.ID, &wire.GetRequest{Source: wire.Source{Step: step}})
	add(wire.Scan.ID, &wire.ScanRequest{Query: query})
	add(wire.Scan.ID, &wire.ScanRequest{Source: wire.Source{Step: step}, Query: query})
	add(wire.Write.ID, step)
	add(wire.Write.ID, &wire.Step{ID: id, Writes: []txn.Write{{Op: txn.DeleteRange, Key: z, End: a}, {Op: txn.DeleteRange}}})
	add(wire.Write.ID, &wire.Step{ID: id, Writes: []txn.Write{
		{Op: txn.Savepoint, Key: a}, {Op: txn.Add, Key: a, Delta: -1, Conditions: &txn.Conditions{Min: new(int64(0))}}, {Op: txn.RollbackTo, Key: a},
		{Op: txn.Put, Key: z, Conditions: &txn.Conditions{Equal: true, Value: a}}, {Op: txn.Release, Key: a},
	}})
	add(wire.Write.ID, &wire.Step{ID: id, Writes: []txn.Write{{Op: txn.RangeUnchanged}, {Op: txn.DeleteRange, Conditions: &txn.Conditions{}}}})
	add(wire.Commit.ID, &wire.CommitRequest{Step: *step, External: true, Trace: true})
	add(wire.Commit.ID, &wire.CommitRequest{Step: wire.Step{Since: 1, Writes: step.Writes}})
	add(wire.DecidePrepared.ID, &wire.DecidePreparedRequest{ID: id, Commit: true})
	add(wire.Prepared.ID, &rpc.Empty{})
	add(wire.Rollback.ID, &wire.RollbackRequest{ID: id, Validate: true})
	add(wire.Resolve.ID, &wire.ResolveRequest{ID: id, Hint: a})
	f.Fuzz(func(t *testing.T, method uint8, body []byte) {
		s.try(t, func(ctx context.Context, id txn.ID) {
			req := rpc.Request{Header: rpc.Header{Method: rpc.MethodID(method)}, Body: withID(body, id[:])}
			if _, err := s.Call(ctx, req); err != nil && txn.CodeOf(err) == txn.Internal {
				t.Fatal(err)
			}
		})
	})
}

func FuzzGRPCRequests(f *testing.F) {
	s := start(f, "127.0.0.1:0")
	conn, err := grpc.NewClient(s.node.Address(), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() { _ = conn.Close() })
	id := strings.Repeat("?", len(txn.ID{}.String()))
	a, z := []byte("a"), []byte("z")
	var methods []string
	add := func(method string, request proto.Message) {
		body, err := proto.Marshal(request)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(uint8(len(methods)), body)
		f.Add(uint8(len(methods)), []byte{})
		methods = append(methods, method)
	}
	add(api.KV_Get_FullMethodName, &api.GetRequest{Key: a, TransactionId: id, ForUpdate: true})
	add(api.KV_GetMany_FullMethodName, &api.GetManyRequest{Keys: [][]byte{a, z}, At: -1})
	add(api.KV_Scan_FullMethodName, &api.ScanRequest{Range: &api.Range{Start: a, End: z}, TransactionId: id, Limit: 2, Reverse: true})
	add(api.KV_Put_FullMethodName, &api.PutRequest{Key: a, Value: z, TransactionId: id})
	add(api.KV_Delete_FullMethodName, &api.DeleteRequest{Key: z, TransactionId: id})
	add(api.KV_DeleteRange_FullMethodName, &api.DeleteRangeRequest{Range: &api.Range{Start: a, End: z}, TransactionId: id})
	add(api.KV_Begin_FullMethodName, &api.BeginRequest{ReadOnly: true, IdleTimeout: durationpb.New(time.Second)})
	add(api.KV_Commit_FullMethodName, &api.CommitRequest{TransactionId: id})
	add(api.KV_Rollback_FullMethodName, &api.RollbackRequest{TransactionId: id})
	add(api.KV_Resolve_FullMethodName, &api.ResolveRequest{TransactionId: id})
	add(api.Cluster_Init_FullMethodName, &api.InitRequest{SplitAt: [][]byte{a}, Replicas: 1})
	add(api.Cluster_Status_FullMethodName, &api.StatusRequest{})
	add(api.Cluster_Check_FullMethodName, &api.CheckRequest{})
	add(api.KV_Add_FullMethodName, &api.AddRequest{Key: a, Delta: -1, Min: new(int64(0)), Condition: &api.Condition{Value: z}})
	add(api.KV_CommitWrites_FullMethodName, &api.CommitWritesRequest{TransactionId: id, Trace: true, Writes: []*api.Write{
		{Operation: &api.Write_Add{Add: &api.AddOperation{Key: a, Delta: 1}}},
		{Operation: &api.Write_Put{Put: &api.PutOperation{Key: z, Condition: &api.Condition{Absent: true}}}},
	}})
	add(api.KV_Savepoint_FullMethodName, &api.SavepointRequest{TransactionId: id, Name: "s"})
	add(api.KV_RollbackToSavepoint_FullMethodName, &api.RollbackToSavepointRequest{TransactionId: id, Name: "s"})
	add(api.Cluster_ListTransactions_FullMethodName, &api.ListTransactionsRequest{})
	f.Fuzz(func(t *testing.T, method uint8, body []byte) {
		s.try(t, func(ctx context.Context, id txn.ID) {
			err := exchange(ctx, conn, methods[int(method)%len(methods)], withID(body, []byte(id.String())))
			// Internal is gRPC's own answer to a body that is not protobuf.
			answer := status.Convert(err)
			internal := answer.Code() == codes.Internal && !strings.HasPrefix(answer.Message(), "grpc: ")
			if internal || answer.Code() == codes.Unknown {
				t.Fatal(err)
			}
		})
	})
}

// exchange sends body as it is, and reads replies until the call ends.
func exchange(ctx context.Context, conn *grpc.ClientConn, method string, body []byte) error {
	stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, method)
	if err != nil {
		return err
	}
	request := &emptypb.Empty{}
	request.ProtoReflect().SetUnknown(body)
	for err = stream.SendMsg(request); err == nil; {
		err = stream.RecvMsg(&emptypb.Empty{})
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
