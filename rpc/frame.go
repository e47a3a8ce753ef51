package rpc

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/txn"
)

// recordKind says what a record is for. A link is a byte stream of records, cut into
// frames at any place:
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
	// These let a request wait for memory at the server: see budget.go.
	kindQueued  recordKind = 7
	kindResend  recordKind = 8
	kindReserve recordKind = 9 // payload: header, then the request's length (4)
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
	flagRelay     = 1
	flagBundle    = 2
	flagResend    = 4 // the caller understands kindResend
	flagContinues = 8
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
	flags := byte(flagResend)
	if h.Relay {
		flags |= flagRelay
	}
	if h.Bundle {
		flags |= flagBundle
	}
	if h.Continues {
		flags |= flagContinues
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
			Method:    MethodID(b[0]),
			Relay:     b[1]&flagRelay != 0,
			Bundle:    b[1]&flagBundle != 0,
			Continues: b[1]&flagContinues != 0,
			Cluster:   txn.ClusterID(binary.BigEndian.Uint64(b[2:])),
			From:      txn.NodeID(binary.BigEndian.Uint32(b[10:])),
			To:        txn.NodeID(binary.BigEndian.Uint32(b[14:])),
			Group:     txn.GroupID(binary.BigEndian.Uint32(b[18:])),
		},
		Body:    b[headerBytes:],
		resends: b[1]&flagResend != 0,
	}, nil
}

// receiver is an end of a link, to which readRecords gives what arrives.
type receiver interface {
	// admit says whether to read a record that is not small, or to skip it. size is
	// the length of the payload, of which start has only the first headerBytes.
	admit(start record, size int) (bool, error)
	handle(record) error
	// progress is called after each frame. partial says that the frame ended inside a record.
	progress(partial bool)
}

// readRecords passes each record of s to r until either fails.
func readRecords(s Stream, r receiver) error {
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
		if buf, err = readBuffered(s, r, buf); err != nil {
			return err
		}
		r.progress(len(buf) > 0)
	}
}

// readBuffered passes the records in buf to r, and returns the bytes that are left:
// the start of a record of which too little has arrived.
func readBuffered(s Stream, r receiver, buf []byte) ([]byte, error) {
	for len(buf) >= recordHeaderBytes {
		announced := binary.BigEndian.Uint32(buf[9:])
		if announced > maxPayloadBytes+headerBytes {
			return nil, fmt.Errorf("a record of %d bytes passes the limit of %d", announced, maxPayloadBytes)
		}
		next := record{kind: recordKind(buf[0]), id: callID(binary.BigEndian.Uint64(buf[1:]))}
		size := int(announced)
		rest := buf[recordHeaderBytes:]
		var err error
		switch small := size <= memory.SmallRequest; {
		case small && len(rest) >= size:
			next.payload, buf = rest[:size:size], rest[size:]
			err = r.handle(next)
		case !small && len(rest) >= headerBytes:
			buf, err = readLarge(s, r, next, size, rest)
		default:
			return buf, nil
		}
		if err != nil {
			return nil, err
		}
	}
	return buf, nil
}

// readLarge reads or skips a record whose payload begins in frame. It returns
// the bytes that follow the record.
func readLarge(s Stream, r receiver, next record, size int, frame []byte) ([]byte, error) {
	next.payload = frame[:headerBytes]
	admitted, err := r.admit(next, size)
	if err != nil {
		return nil, err
	}
	if admitted && len(frame) >= size {
		next.payload = frame[:size:size]
		return frame[size:], r.handle(next)
	}
	if admitted {
		next.payload = make([]byte, 0, size)
	}
	missing := size
	for len(frame) < missing {
		if admitted {
			next.payload = append(next.payload, frame...)
		}
		missing -= len(frame)
		r.progress(true)
		if frame, err = s.Recv(); err != nil {
			return nil, err
		}
	}
	if !admitted {
		return frame[missing:], nil
	}
	next.payload = append(next.payload, frame[:missing]...)
	return frame[missing:], r.handle(next)
}
