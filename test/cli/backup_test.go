package cli_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/embedded"
	"github.com/kvd-db/kvd/internal/backup"
	"github.com/kvd-db/kvd/internal/loadgen"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

func holdsOnly(t *testing.T, dir string, want ...string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	if err != nil || !slices.EqualFunc(entries, want, func(e os.DirEntry, name string) bool { return e.Name() == name }) {
		t.Fatalf("%s holds %v, %v; want %v", dir, entries, err, want)
	}
}

// backupOf returns a backup of the given time, with 1 MiB under each key.
func backupOf(t *testing.T, at time.Time, keys ...string) []byte {
	var file bytes.Buffer
	w := backup.NewWriter(&file, txn.Timestamp(at.UnixNano()))
	for _, key := range keys {
		check(t, w.Add(txn.Pair{Key: []byte(key), Value: make([]byte, 1<<20)}))
	}
	check(t, w.Finish())
	return file.Bytes()
}

func rowsOf(ctx context.Context, s *kv.Snapshot) (rows []string, err error) {
	for pair, err := range s.Scan(ctx, kv.Range{}) {
		if err != nil {
			return nil, err
		}
		rows = append(rows, string(pair.Key)+"="+string(pair.Value))
	}
	return rows, nil
}

func TestABackupDuringTransfersRestoresToTheExactTotal(t *testing.T) {
	t.Parallel()
	ctx, dir := bounded(t), t.TempDir()
	data := loadgen.Data{Prefix: "acct/", Keys: 60, ValueBytes: 40_000} // several pages, and several frames
	cluster, u := newCluster(t, 3)
	check(t, cluster.Start(ctx))
	u.kvctl("init", "--split-at", string(data.Key(20))+","+string(data.Key(40))).ok()
	db, err := kv.Open(ctx, cluster.Endpoints())
	check(t, err)
	defer db.Close()
	transfer, err := data.Operation(loadgen.Transfer, loadgen.KVD{DB: db})
	check(t, err)
	check(t, data.Load(ctx, loadgen.KVD{DB: db}))

	file := filepath.Join(dir, "backup")
	var taken result
	var warm error
	_, err = loadgen.Run(ctx, transfer, loadgen.Plan{Clients: 4, During: func() {
		warm = transfer(ctx) // By the end of this transfer, the other clients are under way.
		taken = u.kvctl("backup", file)
	}})
	check(t, errors.Join(err, warm))
	timestamp, found := strings.CutPrefix(strings.TrimSpace(taken.finishes()), "backed up 60 rows as of ")
	at, err := strconv.ParseInt(timestamp, 10, 64)
	if !found || err != nil {
		t.Fatal(taken)
	}
	var want, got []string
	check(t, db.ViewAt(ctx, kv.Timestamp(at), func(s *kv.Snapshot) (err error) { want, err = rowsOf(ctx, s); return err }))
	cluster.Kill()

	next, v := newCluster(t, 1)
	if said := u.run("kvd", "restore", file, "--data-dir", filepath.Join(dir, "data")).finishes(); said != "restored 60 rows as of "+timestamp+"\n" {
		t.Fatalf("restore said %q", said)
	}
	holdsOnly(t, dir, "backup", "data")
	next.Nodes[0].Dir = filepath.Join(dir, "data")
	check(t, next.Start(ctx))
	restored, err := kv.Open(ctx, next.Endpoints())
	check(t, err)
	defer restored.Close()
	check(t, data.Audit(ctx, loadgen.KVD{DB: restored}))
	check(t, restored.View(ctx, func(s *kv.Snapshot) (err error) { got, err = rowsOf(ctx, s); return err }))
	if !slices.Equal(got, want) {
		t.Fatal("the restored rows are not those of the backup's timestamp")
	}
	v.kvctl("put", "new", "1").ok()
}

func TestABackupReplacesNothingAndNamesAPreparedTransaction(t *testing.T) {
	t.Parallel()
	_, u := launch(t, 1)
	dir := t.TempDir()
	file := filepath.Join(dir, "backup")
	id := u.kvctl("begin").ok()
	u.kvctl("put", "--txn", id, "zoe", "1").ok()
	u.kvctl("prepare", id).ok()
	u.kvctl("backup", file).fails(4, id, "prepared", "No backup was made")
	holdsOnly(t, dir)
	u.kvctl("commit", id).ok()

	// A backup may meet the transaction until its shard has heard the decision, as a read does.
	u.kvctl("get", "zoe").prints("1\n")
	stream := u.kvctl("backup", "-").finishes()
	if said := u.piping(strings.NewReader(stream)).run("kvd", "restore", "-", "--data-dir", t.TempDir()).finishes(); !strings.HasPrefix(said, "restored 1 row ") {
		t.Fatalf("restore said %q", said)
	}

	check(t, os.WriteFile(file, []byte("mine"), 0o600))
	u.kvctl("backup", file).fails(2, "exists")
	u.kvctl("backup", "").fails(2, "empty")
	u.kvctl("backup", filepath.Join(dir, "no", "such")).fails(2, "cannot write")
	if text, _ := os.ReadFile(file); string(text) != "mine" {
		t.Fatalf("the file now holds %.100q", text)
	}
	holdsOnly(t, dir, "backup")
}

func TestARefusedRestoreLeavesNothing(t *testing.T) {
	t.Parallel()
	u, dir := user{t: t}, t.TempDir()
	file, target := filepath.Join(dir, "backup"), filepath.Join(dir, "data")
	sound := backupOf(t, time.Now(), "a", "b")
	flipped := bytes.Clone(sound)
	flipped[len(flipped)-100] ^= 1
	for phrase, bad := range map[string][]byte{"cut off": sound[:len(sound)-1], "checksum": flipped} {
		check(t, os.WriteFile(file, bad, 0o600))
		u.run("kvd", "restore", file, "--data-dir", target).fails(2, phrase)
		// From a pipe, rows have been written by the time the fault shows.
		u.piping(bytes.NewReader(bad)).run("kvd", "restore", "-", "--data-dir", target).fails(2, phrase)
		holdsOnly(t, dir, "backup")
	}
	check(t, os.WriteFile(file, sound, 0o600))
	u.run("kvd", "restore", file, "--data-dir", dir).fails(2, "not empty")
	u.run("kvd", "restore", file, "--data-dir", file).fails(2, "not a directory")
	u.run("kvd", "restore", file).fails(2, "--data-dir")
	u.run("kvd", "restore", target, "--data-dir", target).fails(2, "no such file")
	holdsOnly(t, dir, "backup")
}

func TestARestoreFillsANewVolumeOrMakesItsParents(t *testing.T) {
	t.Parallel()
	volume := t.TempDir()
	check(t, os.Mkdir(filepath.Join(volume, "lost+found"), 0o700))
	for _, dir := range []string{volume, filepath.Join(t.TempDir(), "lib", "kvd")} {
		user{t: t}.piping(bytes.NewReader(backupOf(t, time.Now(), "a"))).run("kvd", "restore", "-", "--data-dir", dir).finishes()
		db, err := embedded.Open(bounded(t), dir)
		check(t, err)
		_, err = db.Get(bounded(t), []byte("a"))
		check(t, err)
		check(t, db.Close())
	}
}

func TestARestoreNeverReplacesWhatAppearsMeanwhile(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	target, sound := filepath.Join(dir, "data"), backupOf(t, time.Now(), "a")
	in, feed := io.Pipe()
	defer in.Close()
	go func() {
		_, err := feed.Write(sound) // more than a pipe holds, so the restore has begun
		if err == nil {
			err = os.MkdirAll(filepath.Join(target, "mine"), 0o700)
		}
		feed.CloseWithError(err)
	}()
	user{t: t}.piping(in).run("kvd", "restore", "-", "--data-dir", target).fails(1, target)
	holdsOnly(t, dir, "data")
	holdsOnly(t, target, "mine")
}

func TestRestoredTimestampsStayAboveTheBackupsOnASlowClock(t *testing.T) {
	t.Parallel()
	ctx, dir, taken := bounded(t), t.TempDir(), time.Now().Add(24*time.Hour)
	user{t: t}.piping(bytes.NewReader(backupOf(t, taken))).run("kvd", "restore", "-", "--data-dir", dir).finishes()
	db, err := embedded.Open(ctx, dir)
	check(t, err)
	defer db.Close()
	if at, err := db.Put(ctx, []byte("k"), nil); err != nil || !at.Time().After(taken) {
		t.Fatalf("committed at %v, %v; the backup is of %v", at.Time(), err, taken)
	}
}
