package storage

import (
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2"
)

func version(key, stamp string) string { return "d" + key + Terminator + stamp }

var importSpans = []Span{{[]byte(version("b", "")), []byte(version("y", ""))}, GroupSpan(1)}

func expectKeys(t *testing.T, e *Engines, want ...string) {
	t.Helper()
	var got []string
	must(t, Walk(e.Data, Span{}, func(key, _ []byte) error {
		got = append(got, string(key))
		return nil
	}))
	if !slices.Equal(got, want) {
		t.Fatalf("the engine holds %q, want %q", got, want)
	}
}

func TestImportReplacesItsSpansAtomically(t *testing.T) {
	e, files := newEngines(t)
	before, after, otherGroup := version("a", "1"), version("y", "1"), string(Key(2, Applied))
	old := []string{before, version("b", "1"), version("cc", "1"), version("d", "0"), version("x", "1"), after, string(Key(1, Floor)), otherGroup}
	for _, key := range old {
		must(t, e.Data.Set([]byte(key), nil, pebble.NoSync))
	}
	must(t, e.Data.Flush())
	must(t, e.Data.Set([]byte(old[1]), nil, pebble.NoSync)) // in the memtable too

	i, err := e.NewImport("test", importSpans)
	must(t, err)
	fresh := []string{version("c", "1"), version("c", "2"), version("d", "1"), version("e", "1")}
	for _, key := range fresh {
		must(t, i.Add([]byte(key), []byte("new")))
		i.written = importFileBytes // as if the value had filled the table
	}
	expectKeys(t, e, old...)
	interrupted, err := restart(t, files, nil)
	must(t, err)
	expectKeys(t, interrupted, old...)

	must(t, i.Commit())
	if len(i.paths) != 4 {
		t.Errorf("%d tables, want one for each of three keys and one for the empty span", len(i.paths))
	}
	want := slices.Concat([]string{before}, fresh, []string{after, otherGroup})
	expectKeys(t, e, want...)
	committed, err := restart(t, files, nil)
	must(t, err)
	expectKeys(t, committed, want...)
	must(t, i.Close())
	if left, _ := files.List(e.dir.join(incomingDir)); len(left) > 0 {
		t.Errorf("%v is left behind", left)
	}
}

func TestImportRefusesKeysOutOfPlace(t *testing.T) {
	e, _ := newEngines(t)
	for _, key := range []string{version("a", "1"), version("c", "1"), version("m", "1"), version("y", "1"), string(Key(2, Applied))} {
		i, err := e.NewImport("test", importSpans)
		must(t, err)
		must(t, i.Add([]byte(version("m", "1")), nil))
		expectError(t, i.Add([]byte(key), nil), "out of order or out of range")
		must(t, i.Close())
	}
	expectKeys(t, e)
}
