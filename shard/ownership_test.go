package shard

import (
	"bytes"
	"context"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

func TestTidyGivesBackTheSpaceOfKeysThatNoReplicaOwns(t *testing.T) {
	const valueBytes = 256 << 10
	db := openEngine(t)
	keys := func(start, end string) txn.Range { return txn.Range{Start: []byte(start), End: []byte(end)} }
	b := db.NewBatch()
	must(t, Seed(b, 1, &Descriptor{Keys: keys("b", "c"), Expects: new(keys("c", "d"))}))
	must(t, Seed(b, 2, &Descriptor{Keys: keys("d", "e"), Retired: true}))
	must(t, Seed(b, 3, &Descriptor{Keys: keys("e", "f"), Frozen: true}))
	all := bytes.Fields([]byte("a b c d e f"))
	random := rand.NewChaCha8([32]byte{})
	for _, key := range all {
		value := make([]byte, valueBytes)
		_, _ = random.Read(value) // Random bytes do not compress.
		must(t, mvcc.Add(b, txn.Write{Op: txn.Put, Key: key, Value: value}, 1))
	}
	must(t, b.Commit(pebble.NoSync))
	must(t, db.Flush())

	group := tasks.New()
	defer group.Close()
	s := &Service{config: Config{DB: db}, ownership: tasks.NewMutex()}
	compacted := make(chan struct{}, len(all))
	s.compactor = newCompactor(group, func(ctx context.Context, span storage.Span) {
		s.compactCleared(ctx, span)
		compacted <- struct{}{}
	})
	must(t, s.Tidy(t.Context()))

	page, err := mvcc.Scan(db, txn.Query{KeysOnly: true}, mvcc.Latest)
	must(t, err)
	var left string
	for _, pair := range page.Pairs {
		left += string(pair.Key)
	}
	if left != "bce" {
		t.Fatalf("the keys %q are left, want b, c and e", left)
	}
	for range 3 {
		select {
		case <-compacted:
		case <-time.After(time.Minute):
			t.Fatal("a cleared span was not compacted")
		}
	}
	span := mvcc.Span(txn.Range{})
	size, err := db.EstimateDiskUsage(span.Start, span.End)
	must(t, err)
	if size >= 4*valueBytes {
		t.Errorf("three values of %d bytes take %d", valueBytes, size)
	}
}
