package rpc

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/internal/tasks"
)

// A served link counts a request against its pool as soon as the header has
// given its length. It cannot stop reading to wait for room, since the requests
// behind may be the ones that free it. So it skips the request's bytes, queues
// for room, and then asks the caller for them again:
//
//	caller                      server
//	request 7, 4 MiB    ---->   no room: skipped
//	                    <----   queued 7
//	reserve 9, 4 MiB    ---->   queued too, with nothing to skip
//	request 8, commit   ---->   served
//	                    <----   resend 7: room is reserved
//	request 7, 4 MiB    ---->   served
//
// A caller that has been told of a queue asks for room before it sends anything
// large. A caller that does not offer to resend is refused instead of queued.

// Budget names, for each method, the pools that its requests and its replies count
// against. Where a pool is nil, nothing is counted.
type Budget struct {
	Requests, Replies [256]*memory.Pool
	// Overflow, if set, takes the requests that continue a transaction while their own
	// pool is full. The requests that fill it may be waiting for the transaction's locks.
	Overflow *memory.Pool
}

// tryReserve returns a share for a request, or else the pool to wait for.
func (b *Budget) tryReserve(h Header, bytes int) (*memory.Share, *memory.Pool) {
	pool := b.Requests[h.Method]
	share := pool.TryReserve(bytes)
	mayOverflow := h.Continues && b.Overflow != nil
	if share != nil || !mayOverflow {
		return share, pool
	}
	return b.Overflow.TryReserve(bytes), b.Overflow
}

// reservation is room for a request that is on its way.
type reservation struct {
	share *memory.Share
	bytes int
}

// admit decides from a record's first bytes whether to read the rest.
func (s *linkServer) admit(start record, size int) (bool, error) {
	if start.kind != kindRequest {
		return false, nil // no other kind that a server knows has a payload
	}
	req, err := parseRequest(start.payload)
	if err != nil {
		return false, err
	}
	bytes := size - headerBytes
	if s.budget.Requests[req.Method] == nil || bytes <= memory.SmallRequest {
		return true, nil
	}
	// A caller that does not read its refusals gets no more of them.
	if err := s.out.waitForRoom(s.ctx, s.ctx); err != nil {
		return false, err
	}
	s.startWatching()
	s.mu.Lock()
	defer s.mu.Unlock()
	if reserved, ok := s.invited[start.id]; ok {
		if bytes > reserved.bytes {
			return false, fmt.Errorf("request %d grew when it was sent again", start.id)
		}
		delete(s.invited, start.id)
		s.arriving = reserved.share
		return true, nil
	}
	share, pool := s.budget.tryReserve(req.Header, bytes)
	switch {
	case share != nil:
		s.arriving = share
		return true, nil
	case req.resends:
		return false, s.enqueue(start.id, pool, bytes)
	}
	s.reply(start.id, nil, pool.ErrFull(), nil)
	return false, nil
}

// reserve serves a caller that asks for room before it sends its request.
func (s *linkServer) reserve(r record) error {
	req, err := parseRequest(r.payload)
	if err != nil {
		return err
	}
	if len(req.Body) < 4 || binary.BigEndian.Uint32(req.Body) > maxPayloadBytes {
		return errors.New("a reservation has no length, or too large a one")
	}
	if s.budget.Requests[req.Method] == nil {
		s.out.put(kindResend, r.id, nil, nil)
		return nil
	}
	s.startWatching()
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.checkUnused(r.id); err != nil {
		return err
	}
	bytes := int(binary.BigEndian.Uint32(req.Body))
	share, pool := s.budget.tryReserve(req.Header, bytes)
	if share == nil {
		return s.enqueue(r.id, pool, bytes)
	}
	s.invite(r.id, reservation{share, bytes})
	return nil
}

// enqueue has a request wait for room in the background. The caller holds mu.
func (s *linkServer) enqueue(id callID, pool *memory.Pool, bytes int) error {
	ctx, err := s.register(id)
	if ctx == nil {
		return err
	}
	s.out.put(kindQueued, id, nil, nil)
	started := s.workers.Go(func() { s.awaitRoom(ctx, id, pool, bytes) })
	if !started {
		s.running.Done()
		return errStopping
	}
	return nil
}

func (s *linkServer) awaitRoom(ctx context.Context, id callID, pool *memory.Pool, bytes int) {
	defer s.running.Done()
	share, err := pool.Reserve(ctx, bytes)
	s.mu.Lock()
	defer s.mu.Unlock()
	cancel := s.calls[id]
	defer cancel()
	delete(s.calls, id)
	if err != nil || ctx.Err() != nil {
		share.Release()
		s.reply(id, nil, pool.ErrFull(), nil)
		return
	}
	s.invite(id, reservation{share, bytes})
}

// invite asks for a request that there is room for. The caller holds mu.
func (s *linkServer) invite(id callID, room reservation) {
	if s.invited == nil {
		s.invited = make(map[callID]reservation)
	}
	s.invited[id] = room
	s.out.put(kindResend, id, nil, nil)
}

// releaseAll gives back what an ended link holds. Its handlers have returned.
func (s *linkServer) releaseAll() {
	s.arriving.Release()
	for _, reserved := range s.invited {
		reserved.share.Release()
	}
	s.out.discard()
}

// startWatching makes sure that the link is dropped if its caller freezes, as
// the bytes that it holds would otherwise be lost to every other caller.
func (s *linkServer) startWatching() {
	s.watching.Do(func() { s.running.Go(s.watch) })
}

// watch hangs up on a caller that has moved no bytes for memory.StallTime. It counts
// periods and not time, so a pause of this process is not blamed on the other end.
func (s *linkServer) watch() {
	const period = time.Second
	var stalled time.Duration
	for stalled < memory.StallTime {
		if !tasks.Sleep(s.ctx, period) {
			return
		}
		s.mu.Lock()
		expecting := s.arriving != nil || len(s.invited) > 0
		s.mu.Unlock()
		heard := s.heard.Swap(false)
		sent := s.out.moved.Swap(false)
		waiting := s.out.sending.Load() || expecting && !heard
		if waiting && !sent {
			stalled += period
		} else {
			stalled = 0
		}
	}
	s.hangUp()
}

// reserveFirstTime is how long a caller reserves room before each large request, after
// it was told of a queue.
const reserveFirstTime = 10 * time.Second

// reservesFirst reports whether to reserve room for a request before sending it.
func (l *Link) reservesFirst(bytes int) bool {
	if bytes <= memory.Medium || bytes > maxPayloadBytes {
		return false
	}
	queued := l.queued.Load()
	return queued != nil && time.Since(*queued) < reserveFirstTime
}

func (l *Link) sendReserve(req Request, bytes int, call pendingCall) (callID, error) {
	id, err := l.expect(0, call)
	if err == nil {
		l.out.put(kindReserve, id, appendHeader(nil, req.Header), binary.BigEndian.AppendUint32(nil, uint32(bytes)))
	}
	return id, err
}

// admit counts a large reply against the share of the call that this node is
// serving. If there is no room, it skips the reply and tells Call its size.
func (l *Link) admit(start record, size int) (bool, error) {
	if size <= memory.SmallReply {
		return true, nil
	}
	l.mu.Lock()
	call, wanted := l.pending[start.id]
	l.mu.Unlock()
	if !wanted {
		return false, nil
	}
	share := memory.ReplyShare(call.ctx)
	needsRoom := start.kind == kindReply && share != nil && size > call.counted
	if !needsRoom || share.TryGrow(size-call.counted) {
		return true, nil
	}
	if reply := l.forget(start.id); reply != nil {
		reply <- arrival{skipped: size}
	}
	return false, nil
}
