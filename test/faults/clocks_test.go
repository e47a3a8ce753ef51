package faults

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

const year = 365 * 24 * time.Hour

// shortRetention describes a cluster that drops old versions and outcomes within seconds.
func shortRetention(nodes int) sim.Config {
	config := twoShards()
	config.Nodes = nodes
	config.History, config.Tuning.KeepOutcomes = 4*time.Second, 2*time.Second
	return config
}

func (w *world) setMostClocks(offset time.Duration) {
	for _, n := range w.Nodes()[:txn.Majority(len(w.Nodes()))] {
		n.SetClock(offset)
	}
}

// jumpAhead has most clocks run a year ahead for a while, and a commit follow them.
func (w *world) jumpAhead() {
	w.setMostClocks(year)
	time.Sleep(5 * time.Second)
	w.increment(w.db)
	w.setMostClocks(0)
	time.Sleep(time.Second)
}

func (w *world) restartAll() {
	for _, n := range w.Nodes() {
		n.Crash()
	}
	w.startAll()
}

func (w *world) notes() string {
	status, err := w.Status(w.ctx)
	w.must(err)
	return strings.Join(health.Of(status).Notes(), "\n")
}

// checkTimePasses checks the rate of timestamps, each node's idea of a second ago,
// and that history and outcomes expire.
func (w *world) checkTimePasses() {
	w.Helper()
	w.must(w.AwaitSpread(w.ctx))
	time.Sleep(2 * time.Second) // a new leader's timestamps start up to a second ahead
	tx, err := w.db.Begin(w.ctx)
	w.must(err)
	w.must(raise(w.ctx, tx))
	first, err := tx.Commit(w.ctx)
	w.must(err)
	count := int(w.acknowledged.Add(1))
	began := time.Now()

	time.Sleep(1200 * time.Millisecond)
	w.increment(w.db)
	time.Sleep(900 * time.Millisecond)
	for _, n := range w.Nodes() {
		c, err := w.Client(w.ctx, n.ID())
		w.must(err)
		secondAgo := kv.Timestamp(c.Now().Add(-time.Second))
		w.must(c.Close())
		w.must(w.counterAt(secondAgo, count))
		if passed := time.Duration(secondAgo - first); passed < time.Second {
			w.Fatalf("to node %d, a second ago is %v after a commit of %v ago", n.ID(), passed, time.Since(began))
		}
	}

	time.Sleep(12 * time.Second)
	if passed := time.Duration(w.increment(w.db) - first); (passed - time.Since(began)).Abs() > 50*time.Millisecond {
		w.Fatalf("timestamps advanced by %v in %v", passed, time.Since(began))
	}
	if err := w.counterAt(first, count); !errors.Is(err, kv.ErrTooOld) {
		w.Fatalf("reading beyond the history gave %v", err)
	}
	w.eventually("the outcome has expired", func() bool {
		return errors.Is(errOf(w.db.Resolve(w.ctx, tx.ID())), kv.ErrTooOld)
	})
}

func TestTimePassesAfterMostClocksWereWrong(t *testing.T) {
	for _, nodes := range []int{1, 3} {
		for name, mislead := range map[string]func(*world){
			"were ahead": (*world).jumpAhead,
			"are behind": func(w *world) { w.setMostClocks(-year) },
		} {
			t.Run(fmt.Sprint(nodes, " nodes ", name), func(t *testing.T) {
				virtual(t, shortRetention(nodes), func(w *world) {
					w.increment(w.db)
					mislead(w)
					w.checkTimePasses()
					if nodes > 1 {
						w.must(errOf(w.MoveLeader(w.ctx, w.Catalog())))
						w.checkTimePasses()
					}
					w.restartAll()
					w.checkTimePasses()
					if notes := w.notes(); !strings.Contains(notes, "timestamps are 365 days ahead") {
						w.Errorf("the status says %q", notes)
					}
					w.verify()
				})
			})
		}
	}
}

func TestARestartedNodeNeverTellsATimeBelowTheTimestamps(t *testing.T) {
	virtual(t, shortRetention(3), func(w *world) {
		w.jumpAhead()
		last := w.increment(w.db)
		w.restartAll()
		for range 20 {
			c, err := w.Client(w.ctx)
			w.must(err)
			now := kv.Timestamp(c.Now())
			w.must(c.Close())
			if behind := time.Duration(last - now); now != 0 && behind > time.Second {
				w.Fatalf("a client was told a time %v before the last commit", behind)
			}
			time.Sleep(100 * time.Millisecond)
		}
	})
}

func TestRestartsDoNotPushTimeAhead(t *testing.T) {
	for _, lead := range []time.Duration{0, year} {
		t.Run(fmt.Sprint("with a lead of ", lead), func(t *testing.T) {
			virtual(t, shortRetention(1), func(w *world) {
				if lead > 0 {
					w.jumpAhead()
				}
				for restarts := range 12 {
					w.restartAll()
					db := simtest.Open(w.T, w.Cluster)
					w.increment(db)
					time.Sleep(250 * time.Millisecond)
					if ahead := time.Until(w.increment(db).Time()) - lead; ahead > 1100*time.Millisecond {
						w.Fatalf("after %d restarts, timestamps have gained %v", restarts+1, ahead)
					}
				}
			})
		})
	}
}

func TestTheStatusNamesAWrongClock(t *testing.T) {
	virtual(t, twoShards(), func(w *world) {
		for _, c := range []struct {
			offset time.Duration
			want   string
		}{
			{8 * time.Hour, "clocks disagree: node 2 is 8h0m0s ahead; check their time service"},
			{-year, "clocks disagree: node 2 is 365 days behind; check their time service"},
			{time.Second, ""},
		} {
			w.Node(2).SetClock(c.offset)
			time.Sleep(time.Second)
			w.increment(w.db)
			if notes := w.notes(); notes != c.want {
				w.Errorf("with a clock off by %v, the status says %q", c.offset, notes)
			}
		}
	})
}
