package replica

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// chunkAttempts is how often a chunk is sent before the transfer starts over.
const chunkAttempts = 5

// InstallSnapshot streams the group's current data to a follower whose next
// entry is no longer in the log.
func (in *instance) InstallSnapshot(id raft.ServerID, _ raft.ServerAddress, args *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, _ io.Reader) error {
	to := parseMember(id)
	outdated := false
	err := in.retry(to, Term(args.Term), func() error {
		s := &snapshotSender{in: in, to: to, end: snapshotEnd{
			Ends: in.ends(to), Transfer: transferID(rand.Uint64()), Term: Term(args.Term),
			Record: snapshotRecord{Index(args.LastLogIndex), Term(args.LastLogTerm), args.Configuration, Index(args.ConfigurationIndex)},
		}}
		reply, err := s.send()
		outdated = errors.Is(err, errOutdated)
		if outdated {
			return nil
		}
		if err == nil {
			resp.Term, resp.Success = uint64(reply.Term), reply.Success
		}
		return err
	})
	if outdated {
		return errOutdated
	}
	return err
}

// errOutdated has raft start again from its latest snapshot. If the log was cut
// while the follower was away, it could not go on from the snapshot that raft chose,
// and would be sent all the data twice.
var errOutdated = errors.New("the log no longer continues from the snapshot")

// snapshotSender is one attempt at sending a snapshot.
type snapshotSender struct {
	in    *instance
	to    txn.Member
	sent  int64
	end   snapshotEnd
	pairs []txn.Pair
	size  int
}

// Call sends on the bulk connection, and counts each answer as a sign of life,
// which keeps the entries after the snapshot in the log.
func (s *snapshotSender) Call(ctx context.Context, req rpc.Request) ([]byte, error) {
	if !s.in.leadsIn(s.end.Term) || !s.in.includes(s.to) {
		return nil, errNotLeading
	}
	req.Bulk = true
	body, err := s.in.peer(s.to.Node).Call(ctx, req)
	if err == nil {
		s.in.withFollower(s.to, s.end.Term, func(f *follower) {
			f.heard = time.Now()
			f.matched = max(f.matched, s.end.Record.Index)
			f.commit = 0 // It does not keep up until it takes entries again.
		})
	}
	return body, err
}

// send takes the keys, the data and its applied index from one view of the engine.
func (s *snapshotSender) send() (_ *appendReply, err error) {
	r := s.in.replica
	view := r.host.config.Engines.Data.NewSnapshot()
	defer func() {
		r.copied.Add(-s.sent)
		_ = view.Close()
	}()
	applied, err := storage.ReadNumber[Index](view, storage.Key(r.group, storage.Applied))
	if err != nil {
		return nil, err
	}
	offer := &snapshotOffer{Ends: s.end.Ends, Transfer: s.end.Transfer, Index: s.end.Record.Index, Applied: applied}
	var spans []storage.Span
	if r.spanOwner != nil {
		if spans, err = r.spanOwner.Spans(view); err != nil {
			return nil, err
		}
	}
	for _, span := range spans {
		offer.Spans = append(offer.Spans, txn.Range(span))
	}
	reply, err := snapshotOfferMethod.Call(s.in.ctx, s, offer)
	if err != nil {
		return nil, err
	}
	if reply.NeedsData {
		if first, _ := r.store.bounds(); first > s.end.Record.Index+1 {
			return nil, errOutdated
		}
		if err := s.checkPlaced(view); err != nil {
			return nil, err
		}
		s.end.Applied = applied
		if err := s.stream(view, append(spans, storage.GroupSpan(r.group))); err != nil {
			return nil, err
		}
	}
	return snapshotEndMethod.Call(s.in.ctx, s, &s.end)
}

var errViewTooOld = errors.New("the leader has yet to apply the entry that placed the follower")

// checkPlaced refuses a view from before the receiver's place in the group.
//
// A crash takes the data back to its last flush, and a new leader replicates to
// its latest members before it has applied anything. A newcomer that started from
// such a view would replay entries that were logged without it. One of those may
// be a merge, which is right only on the nodes that held both shards.
//
// The wait cannot block a commit. Only a learner has no data from its placement
// or later, and any view that is ahead of such data passes.
func (s *snapshotSender) checkPlaced(view pebble.Reader) error {
	placed, err := hasPlaced(view, s.in.replica.group, s.to)
	if err == nil && !placed {
		return errViewTooOld
	}
	return err
}

// hasPlaced reports whether a group's data has applied a member's placement, or
// began with that member.
func hasPlaced(data pebble.Reader, group txn.GroupID, member txn.Member) (bool, error) {
	order, err := storage.ReadNumber[txn.Version](data, storage.Key(group, storage.Order))
	if err != nil {
		return false, err
	}
	seed, err := storage.Read[seedRecord](data, storage.Key(group, storage.Seed))
	return order >= member.Since || seed != nil && slices.Contains(seed.members(), member), err
}

func (s *snapshotSender) stream(view *pebble.Snapshot, spans []storage.Span) error {
	s.in.replica.logger.Info("sending a snapshot", "to", s.to.Node, "index", s.end.Applied)
	for _, span := range spans {
		if err := storage.WalkSlowly(view, span, s.add); err != nil {
			return err
		}
	}
	return s.flush()
}

// throttle gives each chunk of the node its share of time, which leaves the
// disk and the network to the clients.
func (s *snapshotSender) throttle() {
	r := s.in.replica
	s.sent += int64(s.size)
	r.copied.Add(int64(s.size))
	if rate := r.host.config.CopyRate; rate > 0 {
		r.host.copying.Lock()
		tasks.Sleep(s.in.ctx, time.Duration(s.size)*time.Second/time.Duration(rate))
		r.host.copying.Unlock()
	}
}

func (s *snapshotSender) add(key, value []byte) error {
	s.pairs = append(s.pairs, txn.Pair{Key: bytes.Clone(key), Value: bytes.Clone(value)})
	s.size += len(key) + len(value) + txn.ItemOverhead
	if s.size < txn.ChunkBytes {
		return nil
	}
	return s.flush()
}

func (s *snapshotSender) flush() (err error) {
	chunk := &snapshotChunk{Transfer: s.end.Transfer, Number: s.end.Chunks, Pairs: s.pairs}
	s.throttle()
	s.pairs, s.size = nil, 0
	s.end.Chunks++
	for range chunkAttempts {
		_, err = snapshotChunkMethod.Call(s.in.ctx, s, chunk)
		if err == nil || !rpc.Undelivered(err) {
			break
		}
	}
	return err
}
