package storage

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/txn"
)

// readBoltGroup starts the node of stoppedNode, and reads all of its group. It fails the
// test if that yields anything but an error or exactly what was stored.
func readBoltGroup(t *testing.T, path string) error {
	t.Helper()
	n, err := startNode(t, path, AnyRaftStore, 0)
	if err != nil {
		return err
	}
	defer n.stop()
	f, err := n.BoltFile(1)
	must(t, err)
	err = readAll(t, f.State, f.Bounds, f.Entry)
	if (err != nil) != (n.failure.Load() != nil) || (err != nil) != (n.Err() != nil) {
		t.Errorf("the reads returned %v, and the engines say %v", err, n.Err())
	}
	return err
}

func readAll(t *testing.T, state func() ([]byte, error), bounds func() (uint64, uint64, error), entry func(uint64) ([]byte, error)) error {
	t.Helper()
	record, err := state()
	if err != nil {
		return err
	}
	first, last, err := bounds()
	if err != nil {
		return err
	}
	if string(record) != "term and vote" || first != 2 || last != lastTestEntry {
		t.Fatalf("the file holds %q and entries %d to %d", record, first, last)
	}
	for index := first; index <= last; index++ {
		if record, err = entry(index); err != nil {
			return err
		}
		if record == nil {
			return errMissingEntry(index)
		}
		if !bytes.Equal(record, testRecord(index)) {
			t.Fatalf("entry %d is %q", index, record)
		}
	}
	return nil
}

func TestHarmToABoltFileIsDamage(t *testing.T) {
	original := t.TempDir()
	n, err := startNode(t, original, BoltRaftStore, 0)
	must(t, err)
	f := n.addGroup(1, lastTestEntry-1)
	older := readFile(t, f.path)
	must(t, f.Append(lastTestEntry, [][]byte{testRecord(lastTestEntry)}))
	neighbours := readFile(t, n.addGroup(2, lastTestEntry).path)
	n.stop()
	good := readFile(t, f.path)
	must(t, readBoltGroup(t, stoppedNode(t, BoltRaftStore)))

	replace := func(old, with string) []byte { return bytes.ReplaceAll(good, []byte(old), []byte(with)) }
	latestMeta := bytes.Clone(good)
	latestMeta[f.commits.Load()%2*boltPageBytes+pageHeaderBytes+20]++
	for name, c := range map[string]struct {
		contents []byte // nil for no file
		want     string
	}{
		"missing":           {nil, "1.db"},
		"emptied":           {[]byte{}, "cut short"},
		"cut":               {good[:4*boltPageBytes], "cut short"},
		"an older copy":     {older, "has lost synced writes"},
		"a bad latest meta": {latestMeta, "has lost synced writes"},
		"no meta":           {append(make([]byte, 2*boltPageBytes), good[2*boltPageBytes:]...), "meta pages"},
		"zeroed pages":      {append(bytes.Clone(good[:2*boltPageBytes]), make([]byte, len(good))...), "calls itself page 0"},
		"a renamed bucket":  {replace("logs", "lugs"), "the two buckets"},
		"a renamed state":   {replace("state", "stale"), "term and vote are missing"},
		"a changed vote":    {replace("and vote", "and veto"), "fails its checksum"},
		"a changed entry":   {replace("17   ", "71   "), "entry 17 fails its checksum"},
		"another group's":   {neighbours, "fails its checksum"},
	} {
		t.Run(name, func(t *testing.T) {
			path := t.TempDir()
			must(t, os.CopyFS(path, os.DirFS(original)))
			file := filepath.Join(path, boltDir, "1.db")
			must(t, os.Remove(file))
			if c.contents != nil {
				must(t, os.WriteFile(file, c.contents, 0o600))
			}
			for range 2 { // A start must not heal the file by writing to it.
				err := readBoltGroup(t, path)
				expectError(t, err, c.want)
				if !IsDamage(err) {
					t.Fatalf("%v is not damage", err)
				}
			}
		})
	}
}

// The start of a page says where things are, and how many there are, so each of its
// bits is flipped. The rest is mostly values, of which a sample is enough.
func TestNoFlippedBitInABoltFileGoesUnnoticed(t *testing.T) {
	n, err := startNode(t, t.TempDir(), BoltRaftStore, 0)
	must(t, err)
	f := n.addGroup(1, lastTestEntry)
	n.stop()
	good := readFile(t, f.path)
	file, err := os.OpenFile(f.path, os.O_RDWR, 0)
	must(t, err)
	defer func() { must(t, file.Close()) }()

	read := func() error {
		db, err := openBoltDB(f.path, 1, os.O_RDONLY)
		must(t, err)
		defer func() { must(t, db.close()) }()
		meta, _, err := db.checkProgress(f.commits.Load())
		if err != nil {
			return err
		}
		if err := checkBoltPages(db.file, meta); err != nil {
			return err
		}
		must(t, db.start(true))
		return readAll(t, db.state, db.bounds, db.entry) // Not even a panic is left for recovering.
	}
	must(t, read())
	meta, err := readBoltMeta(file)
	must(t, err)
	noticed := 0
	for offset := range int(meta.pages) * boltPageBytes {
		for bit := range 8 {
			if offset%boltPageBytes >= 96 && (8*offset+bit)%401 != 0 {
				continue
			}
			_, err := file.WriteAt([]byte{good[offset] ^ 1<<bit}, int64(offset))
			must(t, err)
			if read() != nil {
				noticed++
			}
			_, err = file.WriteAt(good[offset:offset+1], int64(offset))
			must(t, err)
		}
	}
	if noticed < 1000 {
		t.Fatalf("only %d flips mattered, so the test misses the pages in use", noticed)
	}
}

func TestHarmToAnOpenBoltFileStopsTheEngines(t *testing.T) {
	overwrite := func(from int) func(string) error {
		return func(path string) error {
			file, err := os.OpenFile(path, os.O_WRONLY, 0)
			must(t, err)
			_, err = file.WriteAt(bytes.Repeat([]byte{0xEE}, 1<<17), int64(from))
			return errors.Join(err, file.Close())
		}
	}
	for name, harm := range map[string]func(path string) error{
		"emptied":       func(path string) error { return os.Truncate(path, 0) },
		"cut":           func(path string) error { return os.Truncate(path, 3*boltPageBytes) },
		"bad pages":     overwrite(2 * boltPageBytes),
		"bad meta page": overwrite(0),
	} {
		for use, do := range map[string]func(*BoltFile) error{
			"read":  func(f *BoltFile) error { _, err := f.Entry(9); return err },
			"write": func(f *BoltFile) error { return f.Append(lastTestEntry+1, [][]byte{nil}) },
		} {
			t.Run(name+"/"+use, func(t *testing.T) {
				n, err := startNode(t, t.TempDir(), BoltRaftStore, 0)
				must(t, err)
				f, other := n.addGroup(1, lastTestEntry), n.addGroup(2, 2)
				must(t, harm(f.path))
				if err := do(f); !IsDamage(err) || !IsDamage(*n.failure.Load()) {
					t.Fatalf("got %v", err)
				}
				if other.SetState(nil) == nil {
					t.Fatal("another file was written after the damage")
				}
			})
		}
	}
}

func TestARemovedBoltFileIsNoticed(t *testing.T) {
	n, err := startNode(t, t.TempDir(), BoltRaftStore, 0)
	must(t, err)
	f := n.addGroup(1, 2)
	must(t, os.Remove(f.path))
	if err := n.dir.CheckInPlace(); !errors.Is(err, ErrDisplaced) {
		t.Fatalf("got %v", err)
	}
	if err := f.SetState(nil); !errors.Is(err, ErrDisplaced) {
		t.Fatalf("a write that no restart would find returned %v", err)
	}
}

func TestNoBoltFileIsWrittenAfterAnEngineHasFailed(t *testing.T) {
	n, err := startNode(t, t.TempDir(), BoltRaftStore, 0)
	must(t, err)
	f := n.addGroup(1, 2)
	_ = n.failStop.try("a table", func() error { return errors.New("no space") })
	expectUnchanged(t, n.dir.join(boltDir), func() { expectError(t, f.SetState(nil), "no space") })
}

func TestBoltsSyncsAndBytesAreCounted(t *testing.T) {
	n, err := startNode(t, t.TempDir(), BoltRaftStore, 0)
	must(t, err)
	f := n.addGroup(1, 2)
	syncs := n.dir.Syncs()
	must(t, f.SetState(nil))
	if got := n.dir.Syncs() - syncs; got != syncsPerCommit {
		t.Errorf("a write counted %d syncs", got)
	}
	must(t, f.Append(3, [][]byte{make([]byte, 8<<20)}))
	full := n.LogBytes()
	must(t, n.RemoveBoltFile(1))
	if full < 8<<20 || n.LogBytes() > full-8<<20+1<<20 {
		t.Errorf("the logs took %d bytes, and then %d", full, n.LogBytes())
	}
	if f.SetState(nil) == nil || n.dir.has(boltDir+"/1.db") || n.Err() != nil {
		t.Errorf("a late write revived the file, or stopped the engines: %v", n.Err())
	}
}

func TestAStartRemovesOnlyTheBoltFilesThatAreNotListed(t *testing.T) {
	path := stoppedNode(t, BoltRaftStore)
	n, err := startNode(t, path, AnyRaftStore, 0)
	must(t, err)
	_, err = n.CreateBoltFile(2, nil, func(*pebble.Batch) error { return errors.New("a crash") })
	expectError(t, err, "a crash")
	_, err = n.CreateBoltFile(1, nil, nil)
	expectError(t, err, "must not start over")
	n.stop()
	must(t, os.WriteFile(filepath.Join(path, boltDir, "notes"), nil, 0o600))
	must(t, readBoltGroup(t, path))
	if n.dir.has(boltDir+"/2.db") || !n.dir.has(boltDir+"/notes") {
		t.Fatal("the wrong files were removed")
	}
}

func TestManyGroupsShareFewDescriptors(t *testing.T) {
	const groups, limit, rounds = 24, 3, 8
	path := t.TempDir()
	n, err := startNode(t, path, BoltRaftStore, limit)
	must(t, err)
	var work sync.WaitGroup
	for group := txn.GroupID(1); group <= groups; group++ {
		f := n.addGroup(group, 2)
		work.Go(func() {
			for index := uint64(3); index < 3+rounds; index++ {
				if err := f.Append(index, [][]byte{testRecord(index)}); err != nil {
					t.Error(err)
				}
			}
			if group%2 == 0 {
				if err := n.RemoveBoltFile(group); err != nil {
					t.Error(err)
				}
			}
		})
		if group%2 == 1 {
			work.Go(func() {
				for range rounds {
					if _, _, err := f.Bounds(); err != nil {
						t.Error(err)
					}
				}
			})
		}
		must(t, n.Mark())
	}
	work.Wait()
	descriptors, _ := filepath.Glob("/proc/self/fd/*") // There are none but on Linux.
	open := 0
	for _, descriptor := range descriptors {
		if target, _ := os.Readlink(descriptor); filepath.Dir(target) == n.dir.join(boltDir) {
			open++
		}
	}
	if open > limit {
		t.Errorf("%d Bolt files are open", open)
	}
	n.stop()
	entries, err := walkStopped(path)
	must(t, err)
	if want := groups / 2 * (1 + rounds); len(entries) != want || entries[0] != fmt.Sprintf("1/2 %s", testRecord(2)) {
		t.Fatalf("%d entries remain, want %d", len(entries), want)
	}
}

func TestAClosedBoltFileIsNotReopenedInADirectoryThatWasReplaced(t *testing.T) {
	path := filepath.Join(t.TempDir(), "node")
	n, err := startNode(t, path, BoltRaftStore, 1)
	must(t, err)
	closed := n.addGroup(1, 2)
	n.addGroup(2, 2)
	must(t, os.Rename(path, path+".moved"))
	must(t, os.CopyFS(path, os.DirFS(path+".moved")))
	expectUnchanged(t, path, func() {
		if err := closed.SetState(nil); !errors.Is(err, ErrDisplaced) {
			t.Errorf("a write to another directory's file returned %v", err)
		}
	})
	if n.failure.Load() == nil {
		t.Error("the node was not told")
	}
}

// A killed process may have left its last meta page unsynced. Bolt's next transaction
// reuses the pages of the transaction before, to which a power cut would go back.
func TestABoltFileIsSyncedBeforeItsFirstTransactionOfARun(t *testing.T) {
	n, err := startNode(t, stoppedNode(t, BoltRaftStore), AnyRaftStore, 0)
	must(t, err)
	f, err := n.BoltFile(1)
	must(t, err)
	before := n.dir.Syncs()
	_, err = f.State()
	must(t, err)
	if got := n.dir.Syncs() - before; got != 1+syncsPerCommit {
		t.Errorf("opening the file took %d syncs", got)
	}
}
