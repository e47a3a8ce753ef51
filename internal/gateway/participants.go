package gateway

import (
	"slices"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/txn"
)

const (
	// maxChainBytes keeps the writes of one key, which travel together, within a message.
	maxChainBytes = 12 << 20
	// maxSpanBytes keeps the list of the participants' spans within a message.
	maxSpanBytes = 8 << 20
)

// participant is a shard that a committing transaction has read or writes.
type participant struct {
	shard txn.GroupID
	// group is set once a write has been routed to the shard, which spares a search of all groups.
	group *catalog.Group
	// writes are optimistic reads, range deletions and chains, in that order.
	// After staging they are the last chunk.
	writes []txn.Write
	// span runs from the first to the last key that is changed, or is nil.
	span   *txn.Range
	sealed bool
	// unmet is the failure of a write's condition, if the shard has reported one.
	unmet *txn.Error
}

// addsData reports whether the participant's writes can take disk space.
func (p *participant) addsData() bool {
	return slices.ContainsFunc(p.writes, func(w txn.Write) bool { return w.Op == txn.Put || w.Op == txn.Add })
}

// cover widens the participant's span to include r.
func (p *participant) cover(r txn.Range) {
	if p.span == nil {
		p.span = &r
		return
	}
	*p.span = p.span.Hull(r)
}

// participants splits the writes by shard, and adds the shards that were read. It fails
// with Moved if a split or a merge is moving some of the keys.
func (t *transaction) participants(topology *catalog.Topology) ([]*participant, error) {
	var parts []*participant
	var moved error
	participantOf := func(i txn.GroupID) *participant {
		for _, p := range slices.Backward(parts) {
			if p.shard == i {
				return p
			}
		}
		parts = append(parts, &participant{shard: i})
		return parts[len(parts)-1]
	}
	add := func(s *catalog.Shard, writes ...txn.Write) {
		p := participantOf(s.ID)
		p.group = &s.Group
		if moved == nil {
			moved = checkNotMoving(topology, s, &writes[0])
		}
		p.writes = append(p.writes, writes...)
		if writes[0].Op.Changes() {
			p.cover(writes[0].Range())
		}
	}
	for _, i := range t.visited() {
		// Without a token, the shard said that the keys had moved, or its read was cancelled.
		if !t.txnRef(i).Token.IsZero() {
			participantOf(i)
		}
	}
	if t.buffer.empty() {
		return parts, nil // Without writes, reads from a snapshot need no validation.
	}
	first := t.reads.checks()
	for r := range t.buffer.deleted.All() {
		first = append(first, txn.Write{Op: txn.DeleteRange, Key: r.Start, End: r.End})
	}
	for _, w := range first {
		if !w.Op.Ranged() {
			add(topology.ShardOf(w.Key), w)
			continue
		}
		shards := topology.ShardsOf(w.Range())
		for i := range shards {
			piece := w.Range().Intersect(shards[i].Keys)
			add(&shards[i], txn.Write{Op: w.Op, Key: piece.Start, End: piece.End})
		}
	}
	var writes []txn.Write
	for _, c := range t.buffer.all() {
		if c.summary().size > maxChainBytes {
			return nil, txn.TooLarge.Errorf("the adds and conditional writes of key %s pass the limit of 12 MiB", txn.Quote(c.last.Key))
		}
		writes = c.appendTo(writes[:0])
		add(topology.ShardOf(c.last.Key), writes...)
	}
	if err := checkSpans(parts); err != nil {
		return parts, err
	}
	return parts, moved
}

func checkSpans(parts []*participant) error {
	size := 0
	for _, p := range parts {
		if p.span != nil {
			size += len(p.span.Start) + len(p.span.End)
		}
	}
	if size > maxSpanBytes {
		return txn.TooLarge.Errorf("the first and last keys written on each of %d shards pass the limit of 8 MiB", len(parts))
	}
	return nil
}
