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

// announce has a logged decision finished, together with those logged beside it.
func (l *leader) announce(d *decision) {
	if len(d.Writers) == 0 && !d.External || d.Outcome.Verdict == txn.AwaitsCaller {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.unsent = append(l.unsent, d); len(l.unsent) == 1 {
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

// debt is some keys whose shard has yet to log a decision. Shards split and
// merge, so a participant is its keys and not its group.
type debt struct {
	decision *decision
	keys     txn.Range
}

// finish tells every writer the decision until it has logged that, and then
// logs DONE. If the Lead ends first, the next leader starts this again.
func (l *leader) finish(decisions []*decision) {
	var debts []debt
	for _, d := range decisions {
		l.hit(failpoint.CoordinatorBeforeFinish, d.ID)
		for _, keys := range d.Writers {
			debts = append(debts, debt{d, keys})
		}
	}
	for {
		debts = l.tell(debts)
		owing := make(map[*decision]bool, len(debts))
		for _, o := range debts {
			owing[o.decision] = true
		}
		var done []txn.ID
		decisions = slices.DeleteFunc(decisions, func(d *decision) bool {
			if !owing[d] {
				l.hit(failpoint.CoordinatorAfterFinish, d.ID)
				done = append(done, d.ID)
			}
			return !owing[d]
		})
		if len(done) > 0 {
			l.config.Tasks.Go(func() { l.logDone(done) })
		}
		if len(decisions) == 0 || !tasks.Sleep(l.lead.Context(), resendPause) {
			return
		}
	}
}

func (l *leader) logDone(ids []txn.ID) {
	if _, err := l.propose(command{Done: ids}, replica.Lazy, nil).Wait(l.lead.Context()); err == nil {
		for _, id := range ids {
			l.hit(failpoint.CoordinatorAfterDone, id)
		}
	}
}

// tell sends each shard its decisions in one request, and returns what is left.
func (l *leader) tell(debts []debt) (left []debt) {
	var groups []txn.GroupID
	owed := make(map[txn.GroupID][]debt)
	for _, d := range debts {
		for group, keys := range l.config.Locate(d.keys) {
			if owed[group] == nil {
				groups = append(groups, group)
			}
			owed[group] = append(owed[group], debt{d.decision, keys})
		}
	}
	replies := make([]*shard.FinishReply, len(groups))
	_ = l.config.Tasks.Each(len(groups), func(i int) (err error) {
		req := &shard.FinishRequest{Decisions: make([]shard.Decision, len(owed[groups[i]]))}
		for n, d := range owed[groups[i]] {
			req.Decisions[n] = shard.Decision{ID: d.decision.ID, Outcome: d.decision.Outcome}
		}
		replies[i], err = shard.Finish.Call(l.lead.Context(), l.config.Router.To(groups[i]), req)
		return err
	})
	for i, group := range groups {
		left = append(left, slices.DeleteFunc(owed[group], func(d debt) bool { return replies[i] != nil && replies[i].Keys.Covers(d.keys) })...)
	}
	return left
}
