package faults

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/kv"
)

func TestAFullDiskRefusesOnlyPuts(t *testing.T) {
	virtual(t, twoShards(), func(w *world) {
		w.increment(w.db)
		for _, full := range w.Nodes() {
			w.addRows(2)
			full.Fill(true)
			time.Sleep(time.Second)
			for _, n := range w.Nodes() {
				_, err := w.tryIncrement(w.ctx, simtest.Open(w.T, w.Cluster, n.ID()))
				if !errors.Is(err, kv.ErrUnavailable) || !strings.Contains(err.Error(), fmt.Sprintf("node %d is short of disk space", full.ID())) {
					w.Fatalf("got %v", err)
				}
			}
			w.must(w.read(w.db))
			w.must(errOf(w.db.Delete(w.ctx, rowKey(0))))
			w.must(errOf(w.db.DeleteRange(w.ctx, kv.Range{Start: rowKey(1), End: []byte("x")})))
			w.rows = 0
			full.Fill(false)
			time.Sleep(time.Second)
			w.increment(w.db)
		}
		w.verify()
	})
}

func diskFailures() map[string]*sim.DiskFailure {
	return map[string]*sim.DiskFailure{
		"no space":   {Err: syscall.ENOSPC},
		"every sync": {Err: syscall.EIO, OnlySyncs: true},
		"log":        {Path: ".log", Err: syscall.EIO},
		"manifest":   {Path: "MANIFEST", Err: syscall.EIO},
		"table":      {Path: ".sst", Err: syscall.ENOSPC},
	}
}

func (w *world) stopFailed(n *sim.Node, failure *sim.DiskFailure) {
	w.Helper()
	if err := n.Err(); !errors.Is(err, failure.Err) || !strings.Contains(err.Error(), "cannot write "+sim.Dir) {
		w.Fatalf("the node says: %v", err)
	}
	w.must(n.Stop(w.ctx))
}

func TestAFailedWriteStopsOnlyItsNode(t *testing.T) {
	config := twoShards()
	config.Tuning.SnapshotBytes = 32 << 10
	for name, failure := range diskFailures() {
		t.Run(name, func(t *testing.T) {
			virtual(t, config, func(w *world) {
				n := w.Node(1)
				w.addRows(8)
				stop := w.load(2, 100*time.Millisecond)
				n.FailDisk(failure)
				w.eventually("the node fails", func() bool {
					w.addRows(4)
					return n.Err() != nil
				})
				w.awaitProgress()
				stop()
				w.stopFailed(n, failure)
				if err := n.Start(w.ctx); !errors.Is(err, failure.Err) && failure.Path == "" {
					w.Fatalf("starting on the failing disk: %v", err)
				}
				n.Crash()
				n.FailDisk(nil)
				w.startAll()
				w.verify()
			})
		})
	}
}

// A lone node has no other copy, so whatever it acknowledges must be on its disk.
func TestALoneNodeAcknowledgesNothingAfterAFailedWrite(t *testing.T) {
	for name, failure := range diskFailures() {
		t.Run(name, func(t *testing.T) {
			virtual(t, sim.Config{Nodes: 1}, func(w *world) {
				n := w.Node(1)
				w.addRows(8)
				n.FailDisk(failure)
				var err error
				for ; err == nil && w.rows < 1000; w.rows++ {
					_, err = w.db.Put(w.within(time.Second), rowKey(w.rows), rowValue(w.rows))
				}
				w.rows--
				w.stopFailed(n, failure)
				n.FailDisk(nil)
				w.startAll()
				n.Crash()
				w.startAll()
				if errors.Is(err, kv.ErrCommitUnknown) {
					w.must(errOf(w.db.Delete(w.ctx, rowKey(w.rows))))
				}
				w.increment(w.db)
				w.verify()
			})
		})
	}
}
