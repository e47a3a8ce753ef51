package lineage

import (
	"log/slog"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func openDir(t *testing.T) *storage.Dir {
	dir := must(storage.OpenDir(vfs.NewMem(), "/kvd"))
	t.Cleanup(func() { _ = dir.Close() })
	return dir
}

func TestThePastHoldsEachPositionThatWasReachedAndNoOther(t *testing.T) {
	engines := must(openDir(t).OpenEngines(true, storage.Sizes{Cache: 1 << 20, Memtable: 1 << 20}, slog.New(slog.DiscardHandler), func(err error) { t.Error(err) }))
	defer func() { _ = engines.Close() }()
	var p *past
	var ends []position
	for range 3 {
		p = must(beginRun(engines))
		if err := engines.Mark(); err != nil {
			t.Fatal(err)
		}
		ends = append(ends, p.now())
	}
	if err := p.check(position{}); err != nil {
		t.Errorf("a peer that remembers nothing: %v", err)
	}
	for _, end := range ends {
		for seen, reached := range map[position]bool{
			end:                                  true,
			{end.Run, end.Number, end.Mark - 1}:  true,
			{end.Run, end.Number, end.Mark + 1}:  false,
			{end.Run + 2, end.Number, end.Mark}:  false,
			{end.Run, end.Number + 1, end.Mark}:  false,
			{end.Run, end.Number + 99, end.Mark}: false,
		} {
			if err := p.check(seen); (err == nil) != reached {
				t.Errorf("in a run that ends at %v, %v gives %v", end, seen, err)
			}
		}
	}
}

func TestAPeerAcceptsOneOfTwoCopies(t *testing.T) {
	dir := openDir(t)
	nobodyGone := func(txn.NodeID) bool { return false }
	m := must(loadMemory(dir, nobodyGone))
	announce := func(checked, now, want position) {
		t.Helper()
		if got := must(m.accept(t.Context(), rpc.Header{From: 2}, &announcement{checked, now})); *got != want {
			t.Fatalf("announcing %v after %v leaves %v, want %v", now, checked, *got, want)
		}
	}
	stored := func(want position) {
		t.Helper()
		if got := must(loadMemory(dir, nobodyGone)).of(2); got != want {
			t.Fatalf("a restart remembers %v, want %v", got, want)
		}
	}
	first, later := position{11, 1, 1}, position{11, 1, 5}
	one, other := position{21, 2, 5}, position{23, 2, 5}

	announce(position{}, first, first)
	stored(first)
	announce(first, later, later)
	announce(position{}, first, later) // a late copy
	announce(first, one, later)        // the mark has risen since it was checked
	if err := m.flush(); err != nil {
		t.Fatal(err)
	}
	stored(later)

	announce(later, one, one)
	stored(one)
	announce(later, other, one)
	announce(later, position{11, 1, 6}, one) // the displaced run
}
