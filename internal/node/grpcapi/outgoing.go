package grpcapi

import (
	"time"

	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"github.com/kvd-db/kvd/internal/limit/memory"
)

// countedReply is a message whose bytes count until they are written. gRPC
// queues a reply and returns, so only its buffer can tell when that is.
type countedReply struct {
	message proto.Message
	share   *memory.Share
	// expiry ends the count for a client that does not read. gRPC can neither
	// take a queued reply back, nor does it free one when the connection breaks.
	expiry *time.Timer
}

// counted moves what share holds to message, if it holds anything.
func counted(message any, share *memory.Share) any {
	detached := share.Detach()
	if detached == nil {
		return message
	}
	return &countedReply{message.(proto.Message), detached, time.AfterFunc(memory.StallTime, detached.Release)}
}

// Get and Put make a countedReply the mem.BufferPool of its one buffer.
func (r *countedReply) Get(length int) *[]byte { return new(make([]byte, length)) }

func (r *countedReply) Put(*[]byte) {
	r.expiry.Stop()
	r.share.Release()
}

// replyCodec is gRPC's codec for protobuf, which also takes a countedReply.
type replyCodec struct{ encoding.CodecV2 }

func newReplyCodec() replyCodec { return replyCodec{encoding.GetCodecV2(protocodec.Name)} }

func (c replyCodec) Marshal(v any) (mem.BufferSlice, error) {
	reply, ok := v.(*countedReply)
	if !ok {
		return c.CodecV2.Marshal(v)
	}
	data, err := proto.Marshal(reply.message)
	reply.message = nil
	if err != nil || mem.IsBelowBufferPoolingThreshold(cap(data)) {
		reply.Put(nil) // gRPC does not hand a small buffer back
	}
	return mem.BufferSlice{mem.NewBuffer(&data, reply)}, err
}
