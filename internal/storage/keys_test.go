package storage

import (
	"bytes"
	"cmp"
	"slices"
	"testing"
)

// pebble.CheckComparer cannot be used: see comparer for the rule that kvd's keys
// do not follow. This checks the others, and the keys made for index blocks.
func TestTheComparerOrdersByPrefixThenSuffix(t *testing.T) {
	c := comparer().EnsureDefaults()
	var keys [][]byte
	for _, escaped := range []string{"", "a", "a\x00\xff", "a\x00\xff\x01", "a\x01", "\xff"} {
		prefix := []byte("d" + escaped + Terminator)
		for _, suffix := range [][]byte{nil, Number(uint64(1)), Number(uint64(1 << 48)), Number(^uint64(0))} {
			key := slices.Concat(prefix, suffix)
			keys = append(keys, key)
			if c.Split(key) != len(prefix) {
				t.Fatalf("%q is split at %d", key, c.Split(key))
			}
		}
	}
	compare := func(a, b []byte) int {
		i, j := c.Split(a), c.Split(b)
		return cmp.Or(bytes.Compare(a[:i], b[:j]), c.ComparePointSuffixes(a[i:], b[j:]))
	}
	for i, a := range keys {
		for _, b := range keys[i+1:] {
			if c.Compare(a, b) >= 0 || compare(a, b) >= 0 || c.Equal(a, b) || c.AbbreviatedKey(a) > c.AbbreviatedKey(b) {
				t.Fatalf("%q is not before %q", a, b)
			}
			if between := c.Separator(nil, a, b); compare(a, between) > 0 || compare(between, b) >= 0 || compare(a, c.Successor(nil, a)) > 0 {
				t.Fatalf("%q and %q have a bad separator or successor", a, b)
			}
		}
	}
}

func TestAGroupsKeyIsNeverSplit(t *testing.T) {
	if key := Key(1, Entry, Number(uint64(1<<8))...); split(key) != len(key) {
		t.Fatalf("%q is split at %d", key, split(key))
	}
}

func FuzzComparer(f *testing.F) {
	f.Add([]byte("da\x00\x01stamp"), []byte("da\x00\xff\x00\x01"))
	f.Add([]byte("da\x00"), []byte("da\x00\x01"))
	f.Add(Key(1, Term), []byte{})
	f.Fuzz(func(t *testing.T, a, b []byte) {
		prefixA, prefixB := a[:split(a)], b[:split(b)]
		order := bytes.Compare(prefixA, prefixB)
		if order != 0 && order != bytes.Compare(a, b) {
			t.Fatalf("%q and %q are not in the order of their prefixes", a, b)
		}
		next := comparer().ImmediateSuccessor(nil, slices.Clip(prefixA))
		if split(next) != len(next) || bytes.Compare(a, next) >= 0 || order < 0 && bytes.Compare(prefixB, next) < 0 {
			t.Fatalf("%q is not the prefix right after %q, given %q", next, a, b)
		}
	})
}
