package grpcapi_test

import (
	"bytes"
	"context"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"
	"google.golang.org/protobuf/proto"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/node/grpcapi"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// trio is the API of three nodes and two shards, in virtual time.
type trio struct {
	sim     *sim.Cluster
	kv      [3]api.KVClient
	cluster api.ClusterClient
}

func onThreeNodes(t *testing.T, fn func(context.Context, *testing.T, trio)) {
	simtest.Virtual(t, sim.Config{Init: wire.InitRequest{SplitAt: [][]byte{[]byte("n")}}}, func(t *testing.T, cluster *sim.Cluster) {
		c := trio{sim: cluster}
		for i, address := range cluster.Addresses() {
			node, err := cluster.Dial(t.Context(), address)
			ok(t, err)
			hello, err := wire.Hello.Call(t.Context(), node, &rpc.Empty{})
			ok(t, err)
			server, listener := grpc.NewServer(grpc.MaxRecvMsgSize(grpcapi.MaxMessageBytes)), bufconn.Listen(1<<20)
			services := grpcapi.Register(server, grpcapi.Node{Clients: node, Cluster: func() txn.ClusterID { return hello.Cluster }, Err: func() error { return nil }})
			go func() { _ = server.Serve(listener) }()
			conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(insecure.NewCredentials()),
				grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return listener.DialContext(ctx) }))
			ok(t, err)
			t.Cleanup(func() {
				_ = conn.Close()
				server.Stop()
				services.Close()
			})
			c.kv[i], c.cluster = api.NewKVClient(conn), api.NewClusterClient(conn)
		}
		fn(t.Context(), t, c)
	})
}

func put(key, value []byte, c *api.Condition) *api.Write {
	return &api.Write{Operation: &api.Write_Put{Put: &api.PutOperation{Key: key, Value: value, Condition: c}}}
}

// transfer moves an amount from alice, who may not go below -10, to zoe.
func transfer(id string, amount int64) *api.CommitWritesRequest {
	return &api.CommitWritesRequest{TransactionId: id, Trace: true, Writes: []*api.Write{
		{Operation: &api.Write_Add{Add: &api.AddOperation{Key: alice, Delta: -amount, Min: new(int64(-10))}}},
		{Operation: &api.Write_Add{Add: &api.AddOperation{Key: zoe, Delta: amount}}},
	}}
}

func unmet(t *testing.T, err error, words, key string) {
	t.Helper()
	info := fails(t, err, codes.FailedPrecondition, api.ErrorReason_CONDITION_FAILED, words)
	if want := map[string]string{"cause": "condition", "key": key}; !maps.Equal(info.GetMetadata(), want) {
		t.Fatalf("the metadata is %q; want %q", info.GetMetadata(), want)
	}
}

func TestConditions(t *testing.T) {
	onThreeNodes(t, func(ctx context.Context, t *testing.T, c trio) {
		kv, empty := c.kv[0], &api.Condition{Value: []byte{}}
		unmet(t, errOf(kv.Put(ctx, &api.PutRequest{Key: []byte("\xff\n"), Condition: empty})), "does not exist", `\xff\x0a`)
		ok(t, errOf(kv.Put(ctx, &api.PutRequest{Key: alice, Condition: &api.Condition{Absent: true}})))
		unmet(t, errOf(kv.Put(ctx, &api.PutRequest{Key: alice, Condition: &api.Condition{Absent: true}})), "already exists", "alice")
		unmet(t, errOf(kv.Add(ctx, &api.AddRequest{Key: alice})), "decimal", "alice")
		ok(t, errOf(kv.Put(ctx, &api.PutRequest{Key: alice, Value: []byte("3"), Condition: empty})))
		unmet(t, errOf(kv.Delete(ctx, &api.DeleteRequest{Key: alice, Condition: empty})), "another value", "alice")
		unmet(t, errOf(kv.Add(ctx, &api.AddRequest{Key: alice, Delta: -4, Min: new(int64(0))})), "minimum", "alice")
		ok(t, errOf(kv.Add(ctx, &api.AddRequest{Key: alice, Delta: -4})))
		scans(t, kv, &api.ScanRequest{}, "alice=-1")

		err := errOf(kv.Delete(ctx, &api.DeleteRequest{Key: bytes.Repeat([]byte{0}, txn.MaxKeyBytes), Condition: &api.Condition{Exists: true}}))
		info := fails(t, err, codes.FailedPrecondition, api.ErrorReason_CONDITION_FAILED, "")
		if size := proto.Size(status.Convert(err).Proto()); info.GetMetadata()["key_truncated"] != "true" || size > 4<<10 {
			t.Errorf("a status of %d bytes with %.100q", size, info.GetMetadata())
		}
	})
}

func TestCommitWrites(t *testing.T) {
	onThreeNodes(t, func(ctx context.Context, t *testing.T, c trio) {
		kv := c.kv[0]
		reply, err := kv.CommitWrites(ctx, transfer("", 7))
		ok(t, err)
		var kinds []string
		for _, step := range reply.GetTrace().GetSteps() {
			kinds = append(kinds, strings.TrimPrefix(step.GetKind().String(), "KIND_"))
			if logs := step.GetKind() >= api.Trace_KIND_VOTE; step.GetFailed() || logs != (step.GetLogIndex() != 0) {
				t.Errorf("step %v", step)
			}
		}
		if got := strings.Join(kinds, " "); got != "SEAL SEAL TIMESTAMP VOTE VOTE DECIDE" || reply.GetCommitTimestamp() == 0 {
			t.Errorf("the steps of %v are %s", reply, got)
		}

		_, err = kv.CommitWrites(ctx, transfer("", 7))
		unmet(t, err, "would be -14", "alice")
		details := status.Convert(err).Details()
		if trace, _ := details[len(details)-1].(*api.Trace); !slices.ContainsFunc(trace.GetSteps(), (*api.Trace_Step).GetFailed) {
			t.Errorf("no failed step in %v", details)
		}
		scans(t, kv, &api.ScanRequest{}, "alice=-7", "zoe=7")

		ok(t, errOf(kv.CommitWrites(ctx, &api.CommitWritesRequest{Writes: []*api.Write{
			{Operation: &api.Write_DeleteRange{DeleteRange: &api.DeleteRangeOperation{Range: &api.Range{}}}},
			put(alice, nil, nil), put(zoe, zoe, &api.Condition{Absent: true}),
			{Operation: &api.Write_Delete{Delete: &api.DeleteOperation{Key: alice, Condition: &api.Condition{Exists: true}}}},
		}})))
		for words, writes := range map[string][]*api.Write{
			"no writes":                      nil,
			"writes[1]: it has no operation": {put(alice, nil, nil), {}},
			"writes[0]: no range":            {{Operation: &api.Write_DeleteRange{DeleteRange: &api.DeleteRangeOperation{}}}},
			"contradict":                     {put(alice, nil, &api.Condition{Absent: true, Exists: true})},
		} {
			fails(t, errOf(kv.CommitWrites(ctx, &api.CommitWritesRequest{Writes: writes})), codes.InvalidArgument, api.ErrorReason_INVALID, words)
		}
		large := slices.Repeat([]*api.Write{put(alice, make([]byte, txn.MaxValueBytes), nil)}, 3)
		fails(t, errOf(kv.CommitWrites(ctx, &api.CommitWritesRequest{Writes: large, TransactionId: begin(t, kv, &api.BeginRequest{})})),
			codes.ResourceExhausted, api.ErrorReason_TOO_LARGE, "10 MiB")
		scans(t, kv, &api.ScanRequest{}, "zoe=zoe")
	})
}

func TestCommitWritesWithAnIDAppliesOnce(t *testing.T) {
	onThreeNodes(t, func(ctx context.Context, t *testing.T, c trio) {
		id := begin(t, c.kv[0], &api.BeginRequest{})
		var copies sync.WaitGroup
		var stamps [6]int64
		for i := range stamps {
			copies.Go(func() {
				reply, err := c.kv[i%3].CommitWrites(ctx, transfer(id, 1))
				stamps[i] = reply.GetCommitTimestamp()
				if err != nil {
					t.Error(err)
				}
			})
		}
		copies.Wait()
		if stamps[0] == 0 || len(slices.Compact(stamps[:])) != 1 {
			t.Errorf("the copies committed at %v", stamps)
		}

		lost := c.sim.Intercept(sim.Match{Methods: []rpc.MethodID{wire.Commit.ID}, From: 2, To: 1, Times: 1}, sim.DropReply)
		ok(t, errOf(c.kv[1].CommitWrites(ctx, transfer(begin(t, c.kv[0], &api.BeginRequest{}), 2))))
		if len(lost.Messages()) != 1 {
			t.Error("no reply was lost")
		}

		id = begin(t, c.kv[0], &api.BeginRequest{})
		for _, kv := range c.kv {
			unmet(t, errOf(kv.CommitWrites(ctx, transfer(id, 8))), "minimum", "alice")
		}
		id = begin(t, c.kv[0], &api.BeginRequest{})
		ok(t, errOf(c.kv[1].Prepare(ctx, &api.PrepareRequest{TransactionId: id})))
		fails(t, errOf(c.kv[2].CommitWrites(ctx, transfer(id, 1))), codes.FailedPrecondition, api.ErrorReason_TRANSACTION_DONE, "prepared")
		scans(t, c.kv[2], &api.ScanRequest{}, "alice=-3", "zoe=3")
	})
}

func TestSavepointsAndOptimism(t *testing.T) {
	onThreeNodes(t, func(ctx context.Context, t *testing.T, c trio) {
		id, kv := begin(t, c.kv[0], &api.BeginRequest{Optimistic: true}), c.kv[1]
		ok(t, errOf(kv.Add(ctx, &api.AddRequest{Key: alice, Delta: 1, TransactionId: id})))
		ok(t, errOf(kv.Savepoint(ctx, &api.SavepointRequest{TransactionId: id, Name: "s"})))
		ok(t, errOf(kv.Put(ctx, &api.PutRequest{Key: zoe, TransactionId: id})))
		ok(t, errOf(kv.RollbackToSavepoint(ctx, &api.RollbackToSavepointRequest{TransactionId: id, Name: "s"})))
		release := &api.ReleaseSavepointRequest{TransactionId: id, Name: "s"}
		ok(t, errOf(kv.ReleaseSavepoint(ctx, release)))
		fails(t, errOf(kv.ReleaseSavepoint(ctx, release)), codes.InvalidArgument, api.ErrorReason_INVALID, "no savepoint")
		fails(t, errOf(kv.Savepoint(ctx, &api.SavepointRequest{Name: "s"})), codes.InvalidArgument, api.ErrorReason_INVALID, "transaction_id")
		scans(t, kv, &api.ScanRequest{TransactionId: id}, "alice=1")

		ok(t, errOf(kv.Put(ctx, &api.PutRequest{Key: zoe})))
		info := fails(t, errOf(kv.Commit(ctx, &api.CommitRequest{TransactionId: id})), codes.Aborted, api.ErrorReason_ABORTED, "")
		if want := map[string]string{"cause": "changed", "key": "zoe"}; !maps.Equal(info.GetMetadata(), want) {
			t.Errorf("the metadata is %q", info.GetMetadata())
		}
	})
}

func TestAPreparedTransactionIsListedAndBlocks(t *testing.T) {
	onThreeNodes(t, func(ctx context.Context, t *testing.T, c trio) {
		id := begin(t, c.kv[0], &api.BeginRequest{})
		ok(t, errOf(c.kv[1].Put(ctx, &api.PutRequest{Key: alice, Value: zoe, TransactionId: id})))
		ok(t, errOf(c.kv[2].Prepare(ctx, &api.PrepareRequest{TransactionId: id})))
		info := fails(t, errOf(c.kv[0].Resolve(ctx, &api.ResolveRequest{TransactionId: id})), codes.Unknown, api.ErrorReason_COMMIT_UNKNOWN, "")
		held, err := c.kv[1].ListPrepared(ctx, &api.ListPreparedRequest{})
		if list := held.GetTransactions(); err != nil || len(list) != 1 || list[0].GetTransactionId() != id || info.GetMetadata()["cause"] != "prepared" {
			t.Fatal(held, info, err)
		}

		reader, read := begin(t, c.kv[1], &api.BeginRequest{}), make(chan []byte, 1)
		go func() {
			reply, _ := c.kv[1].Get(ctx, &api.GetRequest{Key: alice, TransactionId: reader})
			read <- reply.GetValue()
		}()
		tasks.Sleep(ctx, time.Second) // of virtual time
		listing, err := c.cluster.ListTransactions(ctx, &api.ListTransactionsRequest{})
		list := listing.GetTransactions()
		if err != nil || len(list) != 2 || list[0].GetState() != api.Transaction_STATE_PREPARED || list[1].GetNode() != 2 {
			t.Fatal(listing, err)
		}
		want := &api.Transaction_Shard{
			Id: 1, Name: "shard 1", State: api.Transaction_STATE_WAITING, WaitsFor: &api.Lock{Target: &api.Lock_Key{Key: alice}}, BlockedBy: []string{id},
		}
		if got := list[1].GetShards()[0]; !proto.Equal(got, want) {
			t.Errorf("the reader is listed with %v", got)
		}

		commit, err := c.kv[2].Commit(ctx, &api.CommitRequest{TransactionId: id})
		if value := <-read; err != nil || commit.GetCommitTimestamp() != held.GetTransactions()[0].GetTimestamp() || !bytes.Equal(value, zoe) {
			t.Fatal(commit, value, err)
		}
	})
}
