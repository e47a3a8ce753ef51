package coordinator

import (
	"runtime"
	"slices"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// maxBatch bounds the decisions that travel together.
const maxBatch = 256

// announce queues a logged decision to be sent to its writers, in one batch with
// the other decisions of its entry.
func (l *leader) announce(d *decision) {
	if !d.needsFinish() || d.Outcome.Verdict == txn.AwaitsCaller {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unsent = append(l.unsent, d)
	if len(l.unsent) == 1 {
		l.config.Tasks.Go(l.dispatch)
	}
}

func (l *leader) dispatch() {
	runtime.Gosched() // lets the other decisions of the entry join
	l.mu.Lock()
	unsent := l.unsent
	l.unsent = nil
	l.mu.Unlock()
	batches := slices.Collect(slices.Chunk(unsent, maxBatch))
	_ = l.config.Tasks.Each(len(batches), func(i int) error {
		l.finish(batches[i])
		return nil
	})
}

// delivery is a decision on its way to one writer. Shards split and merge, so the
// writer is named by its keys and not by its group.
type delivery struct {
	decision *decision
	keys     txn.Range
}

// finish sends each decision to its writers until all have logged it, and then
// logs DONE. If the Lead ends first, the next leader starts this again.
func (l *leader) finish(decisions []*decision) {
	var unacknowledged []delivery
	for _, d := range decisions {
		l.hit(failpoint.CoordinatorBeforeFinish, d.ID)
		for _, keys := range d.Writers {
			unacknowledged = append(unacknowledged, delivery{d, keys})
		}
	}
	for {
		unacknowledged = l.send(unacknowledged)
		unfinished := make(map[*decision]bool, len(unacknowledged))
		for _, d := range unacknowledged {
			unfinished[d.decision] = true
		}
		var done []txn.ID
		for _, d := range decisions {
			if !unfinished[d] {
				l.hit(failpoint.CoordinatorAfterFinish, d.ID)
				done = append(done, d.ID)
			}
		}
		if len(done) > 0 {
			l.config.Tasks.Go(func() { l.logDone(done) })
		}
		decisions = slices.DeleteFunc(decisions, func(d *decision) bool { return !unfinished[d] })
		if len(decisions) == 0 || !tasks.Sleep(l.lead.Context(), resendPause) {
			return
		}
	}
}

func (l *leader) logDone(ids []txn.ID) {
	entry := l.propose(command{Done: ids}, replica.Lazy, nil)
	if _, err := entry.Wait(l.lead.Context()); err != nil {
		return
	}
	for _, id := range ids {
		l.hit(failpoint.CoordinatorAfterDone, id)
	}
}

// send gives each shard its decisions in one request, and returns the deliveries
// that were not acknowledged.
func (l *leader) send(deliveries []delivery) (unacknowledged []delivery) {
	var groups []txn.GroupID
	byGroup := make(map[txn.GroupID][]delivery)
	for _, d := range deliveries {
		for group, keys := range l.config.Locate(d.keys) {
			if byGroup[group] == nil {
				groups = append(groups, group)
			}
			byGroup[group] = append(byGroup[group], delivery{d.decision, keys})
		}
	}
	replies := make([]*shard.FinishReply, len(groups))
	_ = l.config.Tasks.Each(len(groups), func(i int) (err error) {
		group := groups[i]
		req := &shard.FinishRequest{Decisions: make([]shard.Decision, len(byGroup[group]))}
		for n, d := range byGroup[group] {
			req.Decisions[n] = shard.Decision{ID: d.decision.ID, Outcome: d.decision.Outcome}
		}
		replies[i], err = shard.Finish.Call(l.lead.Context(), l.config.Router.To(group), req)
		return err
	})
	for i, group := range groups {
		for _, d := range byGroup[group] {
			if replies[i] == nil || !replies[i].Keys.Covers(d.keys) {
				unacknowledged = append(unacknowledged, d)
			}
		}
	}
	return unacknowledged
}
