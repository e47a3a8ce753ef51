package rpc

import (
	"context"
	"encoding/binary"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/internal/tasks"
)

// outbox gathers the records that are queued while the previous frame is being
// sent. That is all the batching there is: an idle link adds no delay.
type outbox struct {
	wake chan struct{}
	// sending is set during each Send. moved is set after each, and cleared by the
	// server's check for a stalled caller.
	sending, moved atomic.Bool

	mu            sync.Mutex
	queued        []byte
	attached      []attachment
	attachedBytes int
	room          chan struct{} // closed when queued is taken, if anybody waits for that
}

// attachment is a body that is sent from where it lies, without a copy.
type attachment struct {
	offset int // where it belongs among the queued bytes
	body   []byte
	share  *memory.Share // released once it is sent
}

func newOutbox() *outbox { return &outbox{wake: make(chan struct{}, 1)} }

// waitForRoom blocks while the outbox is full, unless ctx or link ends.
func (o *outbox) waitForRoom(ctx, link context.Context) error {
	for {
		o.mu.Lock()
		if len(o.queued)+o.attachedBytes < maxQueuedBytes {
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

// put queues a record. Nobody may change body afterwards.
func (o *outbox) put(kind recordKind, id callID, head, body []byte) {
	o.putCounted(kind, id, head, body, nil)
}

// putCounted is put for a body that counts against share until it is sent.
func (o *outbox) putCounted(kind recordKind, id callID, head, body []byte, share *memory.Share) {
	o.mu.Lock()
	b := append(o.queued, byte(kind))
	b = binary.BigEndian.AppendUint64(b, uint64(id))
	b = binary.BigEndian.AppendUint32(b, uint32(len(head)+len(body)))
	o.queued = append(b, head...)
	if share != nil || len(body) > memory.Medium {
		o.attached = append(o.attached, attachment{len(o.queued), body, share})
		o.attachedBytes += len(body)
	} else {
		o.queued = append(o.queued, body...)
	}
	o.mu.Unlock()
	tasks.Signal(o.wake)
}

// take empties the outbox, which goes on with spare as its buffer.
func (o *outbox) take(spare []byte) ([]byte, []attachment) {
	o.mu.Lock()
	defer o.mu.Unlock()
	batch, attached := o.queued, o.attached
	o.queued = spare
	o.attached, o.attachedBytes = nil, 0
	if o.room != nil {
		close(o.room)
		o.room = nil
	}
	return batch, attached
}

// discard drops what will never be sent.
func (o *outbox) discard() {
	_, attached := o.take(nil)
	releaseShares(attached)
}

func releaseShares(attached []attachment) {
	for _, a := range attached {
		a.share.Release()
	}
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
		batch, attached := o.take(spare)
		if err := o.sendBatch(s, batch, attached); err != nil {
			releaseShares(attached)
			return err
		}
		spare = batch[:0]
		if cap(spare) > 4*frameBytes {
			spare = nil
		}
	}
}

func (o *outbox) sendBatch(s Stream, batch []byte, attached []attachment) error {
	sent := 0
	for i, a := range attached {
		if err := o.send(s, batch[sent:a.offset]); err != nil {
			return err
		}
		if err := o.send(s, a.body); err != nil {
			return err
		}
		sent = a.offset
		attached[i].body = nil
		a.share.Release()
	}
	return o.send(s, batch[sent:])
}

func (o *outbox) send(s Stream, data []byte) error {
	for at := 0; at < len(data); at += frameBytes {
		o.sending.Store(true)
		err := s.Send(data[at:min(at+frameBytes, len(data))])
		o.sending.Store(false)
		if err != nil {
			return err
		}
		o.moved.Store(true)
	}
	return nil
}
