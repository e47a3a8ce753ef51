package storage

import (
	"bytes"
	"log/slog"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/txn"
)

func openEngines(t *testing.T, d *Dir, fresh bool) (*Engines, error) {
	e, err := d.OpenEngines(fresh, Sizes{Cache: 1 << 20, Memtable: 1 << 20}, slog.New(slog.DiscardHandler), func(err error) { t.Error(err) })
	if err == nil {
		t.Cleanup(func() { must(t, e.Close()) })
	}
	return e, err
}

func newEngines(t *testing.T) (*Engines, *vfs.MemFS) {
	d, files := newDir(t)
	e, err := openEngines(t, d, true)
	must(t, err)
	return e, files
}

// restart opens what a power cut would leave of files, after damage to that.
func restart(t *testing.T, files *vfs.MemFS, damage func(*Dir) error) (*Engines, error) {
	d, err := OpenDir(powerCut(files), testPath)
	must(t, err)
	if damage != nil {
		must(t, damage(d))
	}
	return openEngines(t, d, false)
}

func halveWriteAheadLogs(d *Dir) error {
	names, err := d.fs.List(d.join(logDir))
	for _, name := range names {
		name = d.fs.PathJoin(logDir, name)
		if err == nil && strings.HasSuffix(name, ".log") {
			var text []byte
			if text, err = d.read(name); err == nil {
				err = d.replace(name, text[:len(bytes.TrimRight(text, "\x00"))/2])
			}
		}
	}
	return err
}

func TestLostStateIsDamage(t *testing.T) {
	e, files := newEngines(t)
	for i := range uint64(20) {
		must(t, e.Log.Set(Key(1, Entry, Number(i)...), Number(i), pebble.Sync))
	}
	must(t, e.Mark())
	intact, err := restart(t, files, nil)
	must(t, err)
	if n, err := ReadNumber[uint64](intact.Log, Key(1, Entry, Number(uint64(19))...)); n != 19 {
		t.Fatalf("a power cut alone lost a synced write: %d, %v", n, err)
	}
	remove := func(name string) func(*Dir) error {
		return func(d *Dir) error { return d.fs.RemoveAll(d.join(name)) }
	}
	for name, c := range map[string]struct {
		damage func(*Dir) error
		want   string
	}{
		"truncated log": {halveWriteAheadLogs, "has lost synced writes"},
		"no log":        {remove(logDir), "is damaged"},
		"no data":       {remove(dataDir), "is damaged"},
		"no mark":       {remove(markFile), "is damaged"},
		"bad mark":      {func(d *Dir) error { return d.replace(markFile, []byte("x")) }, "MARK is unreadable"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := restart(t, files, c.damage)
			expectError(t, err, c.want)
		})
	}
}

func TestUnreadableRecordsAreErrors(t *testing.T) {
	e, _ := newEngines(t)
	key := Key(1, Outcome)
	if record, err := Read[txn.Outcome](e.Data, key); record != nil || err != nil {
		t.Fatalf("a missing record gave %v, %v", record, err)
	}
	must(t, e.Data.Set(key, []byte{0xc1}, pebble.NoSync))
	_, err := Read[txn.Outcome](e.Data, key)
	expectError(t, err, "unreadable")
	expectError(t, ReadAll(e.Data, GroupSpan(1), func(*txn.Outcome) error { return nil }), "unreadable")
	_, err = ReadNumber[uint64](e.Data, key)
	expectError(t, err, "not 8")
}

func TestASlowWalkVisitsEachVersionOfItsViewOnce(t *testing.T) {
	e, _ := newEngines(t)
	version := func(n uint64) []byte { return append([]byte("dk"+Terminator), Number(n)...) }
	const versions = 40
	for n := range uint64(versions) {
		must(t, e.Data.Set(version(n), make([]byte, stretchBytes/16), pebble.NoSync))
	}
	view, seen := e.Data.NewSnapshot(), uint64(0)
	defer func() { must(t, view.Close()) }()
	must(t, WalkSlowly(view, Span{[]byte("d"), []byte("e")}, func(key, _ []byte) error {
		if !bytes.Equal(key, version(seen)) {
			t.Fatalf("version %d is %q", seen, key)
		}
		seen++
		return e.Data.Delete(version(seen), pebble.NoSync)
	}))
	if seen != versions {
		t.Fatalf("it saw %d of %d versions", seen, versions)
	}
}
