// Package api is the gRPC API of kvd, generated from kvd.proto. It is for
// languages other than Go: package kv is faster, and retries safely by itself.
package api
