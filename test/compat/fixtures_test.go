package compat

import (
	"archive/zip"
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/embedded"
	"github.com/kvd-db/kvd/internal/backup"
	"github.com/kvd-db/kvd/internal/backup/restore"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

var save = flag.String("save", "", "write a new fixture of this name into testdata")

// forever keeps a fixture's past readable, however old the fixture has become.
const forever = 50 * 365 * 24 * time.Hour

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type rows map[string]string

// committed is what a fixture holds, before and after its prepared transaction.
func committed() (before, after rows) {
	before = rows{"alice": "9", "empty": "", "mid\x00\xff": "\x00\xfe", "zoe": "11", "large": strings.Repeat("x", 600<<10)}
	after = maps.Clone(before)
	after["alice"], after["zoe"] = "4", "16"
	return before, after
}

func expect(t *testing.T, db *kv.DB, at kv.Timestamp, want rows) {
	t.Helper()
	got := make(rows)
	read := func(s *kv.Snapshot) error {
		for pair, err := range s.Scan(t.Context(), kv.Range{}) {
			if err != nil {
				return err
			}
			got[string(pair.Key)] = string(pair.Value)
		}
		return nil
	}
	if at == 0 {
		must(t, db.View(t.Context(), read))
	} else {
		must(t, db.ViewAt(t.Context(), at, read))
	}
	if !maps.Equal(got, want) {
		t.Fatalf("at %d it holds %.40q, want %.40q", at, got, want)
	}
}

func open(t *testing.T, dir string) *kv.DB {
	t.Helper()
	db, err := embedded.Open(t.Context(), dir, embedded.History(forever))
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	return db
}

func TestFixturesOpen(t *testing.T) {
	if *save != "" {
		saveFixture(t, filepath.Join("testdata", *save))
	}
	for format := 1; format <= storage.FormatVersion; format++ {
		fixture := fmt.Sprintf("testdata/format-%d", format)
		t.Run(fixture+"/directory", func(t *testing.T) { openDirectory(t, fixture) })
		t.Run(fixture+"/backup", func(t *testing.T) {
			file, err := os.Open(filepath.Join(fixture, "backup.kvd"))
			must(t, err)
			defer func() { _ = file.Close() }()
			dir := filepath.Join(t.TempDir(), "restored")
			_, err = restore.Job{Source: file, Dir: dir, Progress: func(restore.Phase, int64) {}}.Run(t.Context())
			must(t, err)
			expect(t, open(t, dir), 0, backedUp())
		})
	}
}

func backedUp() rows {
	before, _ := committed()
	delete(before, "large")
	return before
}

func openDirectory(t *testing.T, fixture string) {
	archive, err := zip.OpenReader(filepath.Join(fixture, "directory.zip"))
	must(t, err)
	defer func() { _ = archive.Close() }()
	dir := t.TempDir()
	must(t, os.CopyFS(dir, archive))
	var first, last, aborted, prepared kv.TxID
	var firstAt, lastAt kv.Timestamp
	facts, err := os.ReadFile(filepath.Join(fixture, "facts.txt"))
	must(t, err)
	_, err = fmt.Sscan(string(facts), &first, &firstAt, &last, &lastAt, &aborted, &prepared)
	must(t, err)

	db, ctx := open(t, dir), t.Context()
	before, after := committed()
	checkCrowd(t, db, fixture)
	expect(t, db, firstAt, rows{"mid\x00\xff": "old", "moved": "deleted later"})
	maps.Copy(before, crowdRows())
	maps.Copy(after, crowdRows())
	expect(t, db, lastAt, before)
	for id, want := range map[kv.TxID]kv.Timestamp{first: firstAt, last: lastAt, aborted: 0} {
		if at, err := db.Resolve(ctx, id); at != want || (want == 0) != errors.Is(err, kv.ErrAborted) {
			t.Errorf("%s resolves to %d, %v; want %d", id, at, err, want)
		}
	}
	if listed, err := db.Prepared(ctx); err != nil || len(listed) != 1 || listed[0].ID != prepared {
		t.Fatalf("the prepared transactions are %v, %v", listed, err)
	}
	_, err = db.CommitPrepared(ctx, prepared)
	must(t, err)
	expect(t, db, 0, after)
}

// saveFixture keeps a directory as a power cut leaves it: the first commit and the
// crowd are in the data engine, partly on a shard that has been merged away, and
// the rest only in logs.
func saveFixture(t *testing.T, fixture string) {
	must(t, os.Mkdir(fixture, 0o755))
	c := simtest.Start(t, sim.Config{Nodes: 1, History: forever, Init: wire.InitRequest{SplitAt: [][]byte{[]byte("m")}}})
	db, ctx := simtest.Open(t, c), t.Context()
	admin, err := c.Client(ctx)
	must(t, err)
	defer func() { _ = admin.Close() }()
	begin := func(r rows) *kv.Tx {
		tx, err := db.Begin(ctx)
		must(t, err)
		for key, value := range r {
			must(t, tx.Put([]byte(key), []byte(value)))
		}
		return tx
	}
	first := begin(rows{"mid\x00\xff": "old", "moved": "deleted later"})
	firstAt, err := first.Commit(ctx)
	must(t, err)
	crowd := runCrowd(t, db)
	must(t, admin.Merge(ctx, []byte("m")))
	must(t, c.Node(1).Stop(ctx))
	must(t, c.Node(1).Start(ctx))
	must(t, admin.Split(ctx, []byte("n")))

	before, _ := committed()
	last := begin(before)
	must(t, last.DeleteRange(kv.Prefix([]byte("mo"))))
	lastAt, err := last.Commit(ctx)
	must(t, err)
	aborted, prepared := begin(nil), begin(nil)
	must(t, db.AbortPrepared(ctx, aborted.ID()))
	must(t, prepared.Add([]byte("alice"), -5, kv.Min(0)))
	must(t, prepared.Add([]byte("zoe"), 5))
	must(t, prepared.Prepare(ctx))
	c.Node(1).Crash()

	var archive, file bytes.Buffer
	zipped := zip.NewWriter(&archive)
	must(t, pack(zipped, c.Node(1).Files(), ""))
	must(t, zipped.Close())
	w := backup.NewWriter(&file, txn.Timestamp(lastAt))
	for _, key := range []string{"alice", "empty", "mid\x00\xff", "zoe"} {
		must(t, w.Add(txn.Pair{Key: []byte(key), Value: []byte(before[key])}))
	}
	must(t, w.Finish())
	for name, data := range map[string][]byte{
		"directory.zip": archive.Bytes(), "backup.kvd": file.Bytes(), "crowd.txt": crowd,
		"facts.txt": fmt.Appendln(nil, first.ID(), firstAt, last.ID(), lastAt, aborted.ID(), prepared.ID()),
	} {
		must(t, os.WriteFile(filepath.Join(fixture, name), data, 0o644))
	}
}

func pack(to *zip.Writer, files vfs.FS, name string) error {
	path := files.PathJoin(sim.Dir, name)
	info, err := files.Stat(path)
	if err != nil {
		return err
	}
	if info.IsDir() {
		children, err := files.List(path)
		for _, child := range children {
			err = errors.Join(err, pack(to, files, files.PathJoin(name, child)))
		}
		return err
	}
	in, err := files.Open(path)
	if err != nil {
		return err
	}
	out, err := to.Create(name)
	if err == nil {
		_, err = io.Copy(out, in)
	}
	return errors.Join(err, in.Close())
}
