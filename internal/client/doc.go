// Package client is the calling side of package wire, shared by kv, kvctl and
// the gRPC API. It picks a node, keeps transactions and snapshots alive, and
// repeats only what is safe to repeat.
//
//	Update     runs a function again after each abort     update.go, reruns.go
//	  │
//	Txn        buffers writes, reads, commits             txn.go, txnreads.go, commit.go
//	  │        sends each request to its home             steps.go
//	  │
//	Client     retries, and renews leases                 retry.go, leases.go
//	  │        chooses a node, and learns of others       routes.go, roster.go
//	  │
//	session    is one connection to one node's gateway    endpoints.go
//
// A transaction is owned or attached. An owned one gets its id from this client,
// which keeps it alive and is the only one to commit it. Package kv makes only
// those. An attached one was opened at a node with wire.Begin, as kvctl, gRPC and
// HTTP do, and any number of handles may use it by its id.
//
// Invariants:
//
//  1. A commit is called aborted only if it was never sent, or if the cluster
//     says so. Whenever the client cannot tell, the error is CommitUnknown.
//  2. A request that carries writes is sent again only if it was refused as
//     NotSent, so no write is buffered twice.
//  3. Update runs its function again only if the last attempt applied nothing.
//  4. A client stays with the cluster that it first found, and refuses the nodes
//     of any other.
//
// Read commit.go first. It names the states of a transaction, and keeps the first
// invariant.
//
// The tests here cover the choice of nodes, and commits through attached handles.
// Those of package kv cover owned transactions, with lost requests and replies in
// kv/network_test.go. test/faults runs clients against nodes that fail.
package client
