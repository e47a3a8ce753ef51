package embedded_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/kvd-db/kvd/embedded"
	"github.com/kvd-db/kvd/kv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func open(t testing.TB, dir string, options ...embedded.Option) *kv.DB {
	t.Helper()
	db, err := embedded.Open(t.Context(), dir, options...)
	ok(t, err)
	t.Cleanup(func() { ok(t, db.Close()) })
	return db
}

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// putBoth writes the name on each side of the split at "n".
func putBoth(ctx context.Context, db *kv.DB, name string) error {
	_, err := db.Update(ctx, func(tx *kv.Tx) error {
		return errors.Join(tx.Put([]byte("a"+name), []byte(name)), tx.Put([]byte("z"+name), []byte(name)))
	})
	return err
}

// hasBoth reports whether putBoth took effect, and fails if half of it did.
func hasBoth(t *testing.T, db *kv.DB, name string) (has bool) {
	t.Helper()
	ok(t, db.View(t.Context(), func(s *kv.Snapshot) error {
		values, err := s.GetMany(t.Context(), [][]byte{[]byte("a" + name), []byte("z" + name)})
		if err != nil {
			return err
		}
		has = string(values[0]) == name
		if has != (string(values[1]) == name) {
			return fmt.Errorf("%s is torn: %q", name, values)
		}
		return nil
	}))
	return has
}

func TestReopen(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "directory")
	for round := range 3 {
		db := open(t, dir, embedded.Init([]byte("n")))
		for earlier := range round {
			if !hasBoth(t, db, fmt.Sprint(earlier)) {
				t.Fatalf("round %d lost the write of round %d", round, earlier)
			}
		}
		ok(t, putBoth(t.Context(), db, fmt.Sprint(round)))
		ok(t, db.Close())
		goleak.VerifyNone(t)
		if err := putBoth(t.Context(), db, "late"); !errors.Is(err, kv.ErrClosed) {
			t.Fatalf("a write after Close = %v", err)
		}
	}
}

func TestADirectoryOpensOnce(t *testing.T) {
	dir := t.TempDir()
	db := open(t, dir)
	if _, err := embedded.Open(t.Context(), dir); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Fatalf("a second Open = %v", err)
	}
	ok(t, putBoth(t.Context(), db, "still"))
}

func TestBadOptionsTouchNothing(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "data")
	peer, err := net.Listen("tcp", "127.0.0.1:0")
	ok(t, err)
	defer peer.Close()
	for word, option := range map[string]embedded.Option{
		"at least 1s": embedded.History(0),
		"history":     embedded.History(time.Millisecond),
		"listen":      embedded.Join(peer.Addr().String()),
		"needs an":    embedded.Advertise(peer.Addr().String()),
		"HOST:PORT":   embedded.Listen("nonsense"),
		"twice":       embedded.Init([]byte("n"), []byte("n")),
	} {
		if _, err := embedded.Open(t.Context(), dir, option); !errors.Is(err, kv.ErrInvalid) || !strings.Contains(err.Error(), word) {
			t.Errorf("got %v; want an ErrInvalid that says %q", err, word)
		}
	}
	if _, err := embedded.Open(t.Context(), ""); !errors.Is(err, kv.ErrInvalid) {
		t.Errorf("Open without a directory = %v", err)
	}
	if _, err := os.Stat(dir); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the directory was made: %v", err)
	}
}

func TestHistoryAndLogger(t *testing.T) {
	var log strings.Builder
	db := open(t, t.TempDir(), embedded.History(time.Minute), embedded.Logger(slog.New(slog.NewTextHandler(&log, nil))))
	now, err := db.Put(t.Context(), []byte("k"), nil)
	ok(t, err)
	if err := db.ViewAt(t.Context(), now-kv.Timestamp(2*time.Minute), func(*kv.Snapshot) error { return nil }); !errors.Is(err, kv.ErrTooOld) {
		t.Errorf("a read beyond the history = %v", err)
	}
	ok(t, db.Close())
	if !strings.Contains(log.String(), "serving") {
		t.Errorf("the log is %q", log.String())
	}
}

func TestCloseDuringCalls(t *testing.T) {
	dir := t.TempDir()
	db := open(t, dir, embedded.Init([]byte("n")))
	holder, err := db.Begin(t.Context())
	ok(t, err)
	_, err = holder.GetMany(t.Context(), [][]byte{[]byte("a0-3")}, kv.ForUpdate()) // blocks the first writer
	ok(t, err)
	var busy, stopped sync.WaitGroup
	results := make([][]error, 8)
	for w := range results {
		busy.Add(1)
		stopped.Go(func() {
			underWay := sync.OnceFunc(busy.Done)
			defer underWay()
			for i := 0; ; i++ {
				err := putBoth(t.Context(), db, fmt.Sprint(w, "-", i))
				results[w] = append(results[w], err)
				if err != nil {
					return
				}
				if i == 2 {
					underWay()
				}
			}
		})
	}
	busy.Wait()
	ok(t, db.Close())
	stopped.Wait()

	db = open(t, dir)
	for w := range results {
		for i, err := range results[w] {
			if unknown, is := errors.AsType[*kv.UnknownError](err); is {
				if _, err = db.Resolve(t.Context(), unknown.ID); !errors.Is(err, kv.ErrAborted) {
					ok(t, err)
				}
			} else if !errors.Is(err, kv.ErrClosed) {
				ok(t, err)
			}
			if has := hasBoth(t, db, fmt.Sprint(w, "-", i)); has != (err == nil) {
				t.Errorf("write %d-%d ended with %v, but applied is %v", w, i, err, has)
			}
		}
	}
}

func TestThreeMembers(t *testing.T) {
	var addresses, dirs []string
	var reserved []net.Listener
	for range 3 {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		ok(t, err)
		defer l.Close()
		addresses = append(addresses, l.Addr().String())
		dirs = append(dirs, t.TempDir())
		reserved = append(reserved, l)
	}
	member := func(i int) *kv.DB {
		_ = reserved[i].Close()
		return open(t, dirs[i], embedded.Listen(addresses[i]), embedded.Join(addresses...), embedded.Init([]byte("n")))
	}
	dbs := []*kv.DB{member(0), member(1), member(2)}
	ok(t, putBoth(t.Context(), dbs[0], "all"))
	ok(t, dbs[0].Close())
	ok(t, putBoth(t.Context(), dbs[1], "two"))
	dbs[0] = member(0)
	remote, err := kv.Open(t.Context(), addresses)
	ok(t, err)
	defer remote.Close()
	for i, db := range append(dbs, remote) {
		if !hasBoth(t, db, "all") || !hasBoth(t, db, "two") {
			t.Errorf("DB %d misses a write", i)
		}
	}
}

// BenchmarkOpen times Open, one commit and Close.
func BenchmarkOpen(b *testing.B) {
	existing := b.TempDir()
	for name, dir := range map[string]func() string{"new": b.TempDir, "existing": func() string { return existing }} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				db := open(b, dir())
				ok(b, putBoth(b.Context(), db, "first"))
				ok(b, db.Close())
			}
		})
	}
}
