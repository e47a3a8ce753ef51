// Package grpcapi serves package api, with health and reflection, by calling
// its own node as any other client would.
//
//	gRPC ─► meter ─┐
//	               ├─► handle ─► the caller's client.Client ─► the node
//	HTTP ──────────┘
//
// Read handle in server.go first, which every method goes through. The methods of the
// service KV are in reads.go, writes.go and transactions.go, and those of Cluster in
// cluster.go, status.go, inspection.go and layout.go. errors.go gives each error its
// reason. metering.go, incoming.go and outgoing.go bound the memory that calls hold.
//
// The tests here call real and simulated nodes. Package access tests each method
// against each role.
package grpcapi
