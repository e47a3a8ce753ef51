package node

import (
	"context"
	"sync/atomic"

	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// smallRequestBytes is the size up to which a request is never turned away, so
// that the commits, rollbacks and keep-alives that free memory get through.
// The gateway bounds their number.
const smallRequestBytes = 1 << 10

// inFlight bounds the bytes of the requests that are being served.
type inFlight struct {
	next  rpc.Caller
	limit int64
	bytes atomic.Int64
}

func (f *inFlight) Call(ctx context.Context, req rpc.Request) ([]byte, error) {
	size := int64(len(req.Body))
	if size <= smallRequestBytes {
		return f.next.Call(ctx, req)
	}
	if size > f.limit {
		return nil, txn.TooLarge.Errorf("the request is %d bytes; the node's limit is %d bytes of requests in flight", size, f.limit)
	}
	defer f.bytes.Add(-size)
	if f.bytes.Add(size) > f.limit {
		return nil, txn.NotSent.Errorf("the node is at its limit of %d bytes of requests in flight", f.limit)
	}
	return f.next.Call(ctx, req)
}
