package rpc

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"sync"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// A link is a byte stream of records, cut into frames at any place:
//
//	kind (1 byte) | call id (8) | payload length (4) | payload
type recordKind uint8

const (
	kindRequest recordKind = 1 // payload: header, then the request
	kindReply   recordKind = 2 // payload: the reply
	kindError   recordKind = 3 // payload: a txn.Error
	kindCancel  recordKind = 4
	kindPing    recordKind = 5
	kindPong    recordKind = 6
)

const (
	recordHeaderBytes = 13
	headerBytes       = 22
	maxPayloadBytes   = 16 << 20
	// frameBytes is small so that a large record shows progress on a slow network.
	frameBytes = 256 << 10
	// maxQueuedBytes is where senders start to wait for the network.
	maxQueuedBytes = 8 << 20
)

// The flags of a request's header.
const (
	flagRelay  = 1
	flagBundle = 2
)

type callID uint64

type record struct {
	kind    recordKind
	id      callID
	payload []byte
}

// Stream is an ordered, reliable pipe of messages.
type Stream interface {
	// Send must not keep frame after it returns.
	Send(frame []byte) error
	Recv() ([]byte, error)
}

func appendHeader(b []byte, h Header) []byte {
	var flags byte
	if h.Relay {
		flags |= flagRelay
	}
	if h.Bundle {
		flags |= flagBundle
	}
	b = append(b, byte(h.Method), flags)
	b = binary.BigEndian.AppendUint64(b, uint64(h.Cluster))
	b = binary.BigEndian.AppendUint32(b, uint32(h.From))
	b = binary.BigEndian.AppendUint32(b, uint32(h.To))
	return binary.BigEndian.AppendUint32(b, uint32(h.Group))
}

func parseRequest(b []byte) (Request, error) {
	if len(b) < headerBytes {
		return Request{}, errors.New("a request is shorter than its header")
	}
	return Request{
		Header: Header{
			Method:  MethodID(b[0]),
			Relay:   b[1]&flagRelay != 0,
			Bundle:  b[1]&flagBundle != 0,
			Cluster: txn.ClusterID(binary.BigEndian.Uint64(b[2:])),
			From:    txn.NodeID(binary.BigEndian.Uint32(b[10:])),
			To:      txn.NodeID(binary.BigEndian.Uint32(b[14:])),
			Group:   txn.GroupID(binary.BigEndian.Uint32(b[18:])),
		},
		Body: b[headerBytes:],
	}, nil
}

// readRecords passes each record of s to handle until either fails. It calls
// progress after each frame, saying whether that ended inside a record.
func readRecords(s Stream, handle func(record) error, progress func(partial bool)) error {
	var buf []byte
	for {
		frame, err := s.Recv()
		if err != nil {
			return err
		}
		if len(buf) == 0 {
			buf = frame
		} else {
			buf = append(buf, frame...)
		}
		for len(buf) >= recordHeaderBytes {
			size := binary.BigEndian.Uint32(buf[9:])
			if size > maxPayloadBytes+headerBytes {
				return fmt.Errorf("a record of %d bytes passes the limit of %d", size, maxPayloadBytes)
			}
			end := recordHeaderBytes + int(size)
			if len(buf) < end {
				break
			}
			r := record{recordKind(buf[0]), callID(binary.BigEndian.Uint64(buf[1:])), buf[recordHeaderBytes:end:end]}
			if err := handle(r); err != nil {
				return err
			}
			buf = buf[end:]
		}
		progress(len(buf) > 0)
	}
}

// outbox gathers the records that are queued while the previous frame is being
// sent. That is all the batching there is: an idle link adds no delay.
type outbox struct {
	wake chan struct{}

	mu     sync.Mutex
	queued []byte
	room   chan struct{} // closed when queued is taken, if anybody waits for that
}

func newOutbox() *outbox { return &outbox{wake: make(chan struct{}, 1)} }

// waitForRoom blocks while the outbox is full, unless ctx or link ends.
func (o *outbox) waitForRoom(ctx, link context.Context) error {
	for {
		o.mu.Lock()
		if len(o.queued) < maxQueuedBytes {
			o.mu.Unlock()
			return nil
		}
		if o.room == nil {
			o.room = make(chan struct{})
		}
		room := o.room
		o.mu.Unlock()
		select {
		case <-room:
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-link.Done():
			return context.Cause(link)
		}
	}
}

func (o *outbox) put(kind recordKind, id callID, head, body []byte) {
	o.mu.Lock()
	b := append(o.queued, byte(kind))
	b = binary.BigEndian.AppendUint64(b, uint64(id))
	b = binary.BigEndian.AppendUint32(b, uint32(len(head)+len(body)))
	o.queued = append(append(b, head...), body...)
	o.mu.Unlock()
	tasks.Signal(o.wake)
}

// run sends what is queued until ctx ends or the stream fails.
func (o *outbox) run(ctx context.Context, s Stream) error {
	var spare []byte
	for {
		select {
		case <-o.wake:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		runtime.Gosched() // lets the senders that are ready to run share the frame
		o.mu.Lock()
		batch := o.queued
		o.queued = spare
		if o.room != nil {
			close(o.room)
			o.room = nil
		}
		o.mu.Unlock()
		for at := 0; at < len(batch); at += frameBytes {
			if err := s.Send(batch[at:min(at+frameBytes, len(batch))]); err != nil {
				return err
			}
		}
		if spare = batch[:0]; cap(spare) > 4*frameBytes {
			spare = nil
		}
	}
}
