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
// Between nodes, any request may be lost, doubled or late, so every handler must be
// safe to run twice. From a client, a request is delivered at most once.
//
// Read method.go first, and then router.go. link.go and serve.go are the two ends of
// a connection, and frame.go is what passes between them. The tests are beside the
// code, and most of them run on pipes in virtual time.
//
// It is not part of kvd's public API; programs use package kv.
package rpc

//go:generate msgp -file messages.go -o codec_generated.go -io=false -tests=false
