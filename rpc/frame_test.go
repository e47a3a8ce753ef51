package rpc

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/kvd-db/kvd/internal/codec/codectest"
)

// slicer is a Stream that yields its bytes in frames of one size.
type slicer struct {
	Stream
	rest []byte
	size int
}

func (s *slicer) Recv() ([]byte, error) {
	if len(s.rest) == 0 {
		return nil, io.EOF
	}
	frame := bytes.Clone(s.rest[:min(s.size, len(s.rest))])
	s.rest = s.rest[len(frame):]
	return frame, nil
}

// collector is a receiver that keeps every record.
type collector struct{ records []record }

func (*collector) admit(record, int) (bool, error) { return true, nil }
func (*collector) progress(bool)                   {}

func (c *collector) handle(r record) error {
	c.records = append(c.records, r)
	return nil
}

func parse(stream []byte, frameSize int) ([]record, error) {
	var c collector
	err := readRecords(&slicer{rest: stream, size: frameSize}, &c)
	return c.records, err
}

func join(records ...record) []byte {
	out := newOutbox()
	for _, r := range records {
		out.put(r.kind, r.id, r.payload, nil)
	}
	return out.queued
}

func TestAnOversizedRecordIsRefusedFromItsHeader(t *testing.T) {
	if _, err := parse(bytes.Repeat([]byte{0xff}, recordHeaderBytes), 1); errors.Is(err, io.EOF) {
		t.Fatal("the reader waited for a payload of 4 GiB")
	}
}

func FuzzRecords(f *testing.F) {
	f.Add(join(record{kindRequest, 1, []byte("request")}, record{kindPing, 0, nil}, record{99, 2, []byte("x")}), uint8(2))
	f.Add(join(record{kindReply, 1, make([]byte, 2000)}, record{kindPing, 0, nil}), uint8(6))
	f.Add(join(record{kindError, 1, []byte{0x80}})[:13], uint8(0))
	f.Fuzz(func(t *testing.T, stream []byte, size uint8) {
		whole, _ := parse(stream, len(stream))
		pieces, _ := parse(stream, int(size)+1)
		if !bytes.Equal(join(whole...), join(pieces...)) || !bytes.HasPrefix(stream, join(whole...)) {
			t.Fatalf("%x gave %v whole, and %v in pieces", stream, whole, pieces)
		}
	})
}

func FuzzRequest(f *testing.F) {
	f.Add(append(appendHeader(nil, Header{Method: 1, Cluster: 2, From: 3, To: 4, Group: 5, Relay: true}), "body"...))
	f.Add(make([]byte, headerBytes-1))
	f.Fuzz(func(t *testing.T, payload []byte) {
		req, err := parseRequest(payload)
		if (err != nil) != (len(payload) < headerBytes) {
			t.Fatalf("%d bytes gave %v", len(payload), err)
		}
		again, _ := parseRequest(append(appendHeader(nil, req.Header), req.Body...))
		if again.Header != req.Header || !bytes.Equal(again.Body, req.Body) {
			t.Fatalf("%+v came back as %+v", req, again)
		}
	})
}

func FuzzEmpty(f *testing.F) { codectest.Fuzz(f, codectest.Seed(f, &Empty{})) }
