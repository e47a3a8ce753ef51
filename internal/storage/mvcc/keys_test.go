package mvcc

import (
	"bytes"
	"cmp"
	"testing"

	"github.com/kvd-db/kvd/txn"
)

func FuzzKeys(f *testing.F) {
	f.Add([]byte("a"), []byte("a\x00"), int64(1), int64(2))
	f.Add([]byte("\x00\x01"), []byte("\x00\xff"), int64(Latest), int64(0))
	f.Add([]byte("k"), []byte("k"), int64(255), int64(256))
	f.Fuzz(func(t *testing.T, a, b []byte, i, j int64) {
		atA, atB := txn.Timestamp(i)&Latest, txn.Timestamp(j)&Latest
		keyA, keyB := appendTimestamp(appendPrefix(nil, a), atA), appendTimestamp(appendPrefix(nil, b), atB)
		if prefix, at := splitVersion(keyA); !bytes.Equal(userKey(prefix), a) || at != atA {
			t.Fatalf("%q at %d came back as %q at %d", a, atA, userKey(prefix), at)
		}
		if bytes.Compare(keyA, keyB) != cmp.Or(bytes.Compare(a, b), cmp.Compare(atB, atA)) {
			t.Fatalf("%q and %q are not by key, then newest first", keyA, keyB)
		}
		for _, r := range []txn.Range{{Start: b}, {End: b}} {
			span := Span(r)
			if (txn.Range{Start: span.Start, End: span.End}).Contains(keyA) != r.Contains(a) {
				t.Fatalf("the span of %q is wrong about %q", r, a)
			}
		}
	})
}
