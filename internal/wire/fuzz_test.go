package wire

import (
	"testing"

	"github.com/kvd-db/kvd/internal/codec/codectest"
	"github.com/kvd-db/kvd/txn"
)

func FuzzTransactionMessages(f *testing.F) {
	id, b := txn.ID{1}, []byte("b")
	step := &Step{ID: id, Since: 1, Nonce: 2, Writes: []txn.Write{{Op: txn.Put, Key: b, Value: b, End: b}}}
	source, keys := Source{Step: step, ForUpdate: true, At: 1}, txn.Range{Start: b, End: b}
	codectest.Fuzz(f,
		codectest.Seed(f, step),
		codectest.Seed(f, &Stamp{Timestamp: 1}),
		codectest.Seed(f, &BeginRequest{ReadOnly: true, At: 1, IdleTimeout: 2}),
		codectest.Seed(f, &BeginReply{ID: id}),
		codectest.Seed(f, &GetRequest{Source: source, Keys: [][]byte{b}}),
		codectest.Seed(f, &GetReply{Values: []txn.Value{{Found: true, Data: b}}}),
		codectest.Seed(f, &ScanRequest{Source: source, Query: txn.Query{Range: keys, Limit: 1}}),
		codectest.Seed(f, &ScanReply{Page: txn.Page{Pairs: []txn.Pair{{Key: b, Value: b}}, Covered: keys}}),
		codectest.Seed(f, &RollbackRequest{ID: id, Validate: true, Unsent: true, Resolved: true}),
		codectest.Seed(f, &ResolveRequest{ID: id, Hint: b}),
		codectest.Seed(f, &KeepAliveRequest{IDs: []txn.ID{id}, OldestSnapshot: 1}),
	)
}

func FuzzClusterMessages(f *testing.F) {
	b := []byte("b")
	group := GroupStatus{ID: 1, Range: txn.Range{Start: b, End: b}, Leader: 2, Replicas: []txn.NodeID{2}, Load: Load{Locks: 3, Waiting: 4, InDoubt: 5}}
	codectest.Fuzz(f,
		codectest.Seed(f, &HelloReply{Cluster: 1, Node: 2, Now: 3}),
		codectest.Seed(f, &InitRequest{SplitAt: [][]byte{b}, Replicas: 1, Coordinators: 2}),
		codectest.Seed(f, &StatusReply{
			Cluster: 1, Nodes: []NodeStatus{{ID: 2, Address: "a", Live: true, DiskLow: true, Open: 3}},
			Catalog: group, Coordinators: []GroupStatus{group}, Shards: []GroupStatus{group},
		}),
		codectest.Seed(f, &SurveyRequest{Shards: []txn.GroupID{1}, Coordinators: []txn.GroupID{2}}),
		codectest.Seed(f, &TransactionsReply{Silent: []txn.NodeID{1}, Leaderless: []string{"n"}, Transactions: []TxnStatus{{
			State: TxnWaiting, Holdings: []Holding{{Sample: []ListedLock{{Key: b}}, Wants: &ListedLock{Range: group.Range}, Blockers: []txn.ID{{1}}}},
		}}}),
		codectest.Seed(f, &CheckReply{Groups: []GroupCheck{{ID: 1, Name: "n", Index: 2, Replicas: []ReplicaCheck{{Node: 3, Hash: b, Problem: "p"}}}}}),
	)
}
