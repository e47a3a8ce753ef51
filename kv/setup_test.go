package kv_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/kvd-db/kvd/embedded"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// Every store here has two shards, with alice on one and zoe on the other.
var alice, split, zoe = []byte("alice"), []byte("n"), []byte("zoe")

// bounded makes a hang fail its own test.
func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func startNode(t *testing.T, listen string) *node.Node {
	t.Helper()
	n, err := node.Start(t.Context(), node.Config{Dir: t.TempDir(), Listen: listen, Init: &wire.InitRequest{SplitAt: [][]byte{split}}})
	ok(t, err)
	t.Cleanup(func() { ok(t, n.Close()) })
	return n
}

// both runs a test on an embedded store, and over the network.
func both(t *testing.T, test func(*testing.T, context.Context, *kv.DB)) {
	for _, name := range []string{"embedded", "grpc"} {
		t.Run(name, func(t *testing.T) {
			var db *kv.DB
			var err error
			if name == "embedded" {
				db, err = embedded.Open(t.Context(), t.TempDir(), embedded.Init(split))
			} else {
				db, err = kv.Open(t.Context(), []string{startNode(t, "127.0.0.1:0").Address()})
			}
			ok(t, err)
			t.Cleanup(func() { ok(t, db.Close()) })
			test(t, bounded(t), db)
		})
	}
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// errOf drops a call's result.
func errOf[T any](_ T, err error) error { return err }

// is checks that err matches want, no other error of kv, and says the words.
func is(t *testing.T, err, want error, words ...string) {
	t.Helper()
	for _, kind := range []error{
		kv.ErrNotFound, kv.ErrAborted, kv.ErrConditionFailed, kv.ErrCommitUnknown, kv.ErrUnavailable,
		kv.ErrTooLarge, kv.ErrTooOld, kv.ErrTxDone, kv.ErrInvalid, kv.ErrClosed,
	} {
		if errors.Is(err, kind) != errors.Is(want, kind) {
			t.Fatalf("got %v; want %v", err, want)
		}
	}
	if !errors.Is(err, want) {
		t.Fatalf("got %v; want %v", err, want)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("%q does not say %q", err, word)
		}
	}
}

func put(t *testing.T, db *kv.DB, key []byte, value string) kv.Timestamp {
	t.Helper()
	at, err := db.Put(bounded(t), key, []byte(value))
	ok(t, err)
	return at
}

func holds(t *testing.T, db *kv.DB, key []byte, want string) {
	t.Helper()
	got, err := db.Get(bounded(t), key)
	if err != nil || string(got) != want {
		t.Fatalf("%s = %q, %v; want %q", key, got, err, want)
	}
}

func begin(t *testing.T, db *kv.DB) *kv.Tx {
	t.Helper()
	tx, err := db.Begin(bounded(t))
	ok(t, err)
	return tx
}

func cancelled(ctx context.Context) context.Context {
	ctx, cancel := context.WithCancel(ctx)
	cancel()
	return ctx
}

// local is a store without a network.
func local(t *testing.T) *kv.DB {
	t.Helper()
	db, err := embedded.Open(t.Context(), t.TempDir(), embedded.Init(split))
	ok(t, err)
	t.Cleanup(func() { ok(t, db.Close()) })
	return db
}

// sees checks all that tx can read, given as KEY=VALUE with spaces between.
func sees(t *testing.T, tx *kv.Tx, want string) {
	t.Helper()
	var rows []string
	for pair, err := range tx.Scan(bounded(t), kv.Range{}) {
		ok(t, err)
		rows = append(rows, string(pair.Key)+"="+string(pair.Value))
	}
	if got := strings.Join(rows, " "); got != want {
		t.Fatalf("the transaction sees %q; want %q", got, want)
	}
}
