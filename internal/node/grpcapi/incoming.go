package grpcapi

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/txn"
)

const (
	// A message starts with a byte that says if it is compressed, and its length.
	prefixBytes = 5
	// pieceBytes of a counted request must arrive in each memory.StallTime.
	pieceBytes = 256 << 10
)

// rawStream is how gRPC's own parser reads a stream. gRPC has no public way to
// learn a message's length before it reads the message, but its stream has these.
type rawStream interface {
	ReadMessageHeader(prefix []byte) error
	Read(n int) (mem.BufferSlice, error)
	RecvCompress() string
}

// incoming reads the request of one call, once its pool has room. Until then
// flow control holds the rest of the request back at the client.
type incoming struct {
	ctx   context.Context
	pools *Pools
	// fallback has gRPC read the request, when its length cannot be learned first.
	fallback func(any) error
	room     Admission
}

func (in *incoming) release() { in.room.Release() }

func (in *incoming) receive(message any) error {
	var err error
	stream, ok := grpc.ServerTransportStreamFromContext(in.ctx).(rawStream)
	if ok && (stream.RecvCompress() == "" || stream.RecvCompress() == "identity") {
		err = in.receiveMeasured(stream, message.(proto.Message))
	} else {
		err = in.receiveUnmeasured(message)
	}
	if err == nil && in.room.Refusal != nil && !NamesTransaction(message) {
		return StatusError(in.room.Refusal)
	}
	return err
}

func (in *incoming) reserve(size int) (err error) {
	if in.room, err = in.pools.Admit(in.ctx, size); err != nil {
		return StatusError(err)
	}
	return nil
}

// receiveUnmeasured assumes the largest size until it knows better. Requests can
// be compressed only where an embedding program has registered a compressor.
func (in *incoming) receiveUnmeasured(message any) error {
	if err := in.reserve(MaxMessageBytes); err != nil {
		return err
	}
	if err := in.fallback(message); err != nil {
		return err
	}
	in.room.ShrinkTo(proto.Size(message.(proto.Message)))
	return nil
}

func (in *incoming) receiveMeasured(stream rawStream, message proto.Message) error {
	prefix := make([]byte, prefixBytes)
	if err := stream.ReadMessageHeader(prefix); err != nil {
		return readFailure(err)
	}
	size := binary.BigEndian.Uint32(prefix[1:])
	switch {
	case prefix[0] != 0:
		return StatusError(txn.Invalid.Errorf("the request is compressed, and names no encoding"))
	case size > MaxMessageBytes:
		return StatusError(txn.TooLarge.Errorf("the request is %d bytes; the limit is 16 MiB (%d bytes)", size, MaxMessageBytes))
	}
	if err := in.reserve(int(size)); err != nil {
		return err
	}
	body, err := in.readBody(stream, int(size))
	if err != nil {
		return err
	}
	if err := proto.Unmarshal(body, message); err != nil {
		return StatusError(txn.Invalid.Errorf("the request is unreadable: %.200s", err.Error()))
	}
	return nil
}

// readRest reads a message of the given size, and the end of the stream.
func readRest(stream rawStream, size int, progress func()) ([]byte, error) {
	body := make([]byte, size+prefixBytes)
	for at := 0; at < size; {
		piece, err := stream.Read(min(size-at, pieceBytes))
		if err != nil {
			return nil, readFailure(err)
		}
		at += piece.CopyTo(body[at:])
		piece.Free()
		progress()
	}
	switch err := stream.ReadMessageHeader(body[size:]); {
	case err == nil:
		return nil, StatusError(txn.Invalid.Errorf("the method takes only one request"))
	case !errors.Is(err, io.EOF):
		return nil, readFailure(err)
	}
	return body[:size], nil
}

// readBody gives up on a client that stops sending a counted request. A read
// cannot be interrupted, but it returns when the call does.
func (in *incoming) readBody(stream rawStream, size int) ([]byte, error) {
	if in.room.Share == nil {
		return readRest(stream, size, func() {})
	}
	stalled := time.NewTimer(memory.StallTime)
	defer stalled.Stop()
	var body []byte
	done := make(chan error, 1)
	go func() {
		var err error
		body, err = readRest(stream, size, func() { stalled.Reset(memory.StallTime) })
		done <- err
	}()
	select {
	case err := <-done:
		return body, err
	case <-stalled.C:
		return nil, StatusError(txn.Unavailable.Errorf("the request stopped arriving for %v", memory.StallTime))
	}
}

func readFailure(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return StatusError(txn.Invalid.Errorf("the request is missing, or cut off"))
	}
	if _, ok := status.FromError(err); ok {
		return err
	}
	return status.Error(codes.Unavailable, err.Error())
}
