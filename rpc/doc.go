// Package rpc carries calls between nodes, and from Go clients to nodes.
//
//	Method   a typed call: encodes the request, decodes the reply
//	Fanout   calls several leaders at once, in bundles that callers share
//	Router   finds a group's leader, and follows it when it changes
//	Peers    addresses a node; relays through a third when a link is cut
//	Network  delivers to an address; tests replace it
//	Link     many calls in each write to one connection
//	Budget   the memory that the requests and replies of links may take
//
// Between nodes, any request may be lost, doubled or late, so every handler is
// idempotent. From a client, a request is delivered at most once.
//
// It is not part of kvd's public API; programs use package kv.
package rpc

//go:generate msgp -file messages.go -o codec_generated.go -io=false -tests=false
