package txn

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"
)

func span(start, end string) Range { return Range{Start: []byte(start), End: []byte(end)} }

func TestRangesBehaveAsSetsOfKeys(t *testing.T) {
	bounds := []string{"", "\x00", "a", "a\x00", "b", "\xff"}
	var ranges []Range
	for _, start := range bounds {
		for _, end := range bounds {
			ranges = append(ranges, span(start, end))
		}
	}
	set := func(r Range) (bits uint) {
		for i, key := range bounds {
			inside := key >= string(r.Start) && (len(r.End) == 0 || key < string(r.End))
			if r.Contains([]byte(key)) != inside {
				t.Fatalf("%q contains %q: want %v", r, key, inside)
			}
			if inside {
				bits |= 1 << i
			}
		}
		return bits
	}
	for _, a := range ranges {
		for _, b := range ranges {
			both := set(a) & set(b)
			if a.Empty() != (set(a) == 0) || set(a.Intersect(b)) != both || a.Overlaps(b) != (both != 0) || !b.Empty() && a.Covers(b) != (both == set(b)) {
				t.Fatalf("%q and %q disagree with their sets", a, b)
			}
		}
	}
}

func FuzzPrefix(f *testing.F) {
	for _, seed := range [][2]string{{"", "a"}, {"a", "b"}, {"a\xff", "a\xff\xff"}, {"a\xff", "b"}, {"\xff", "\xff\x00"}} {
		f.Add([]byte(seed[0]), []byte(seed[1]))
	}
	f.Fuzz(func(t *testing.T, prefix, key []byte) {
		if Prefix(prefix).Contains(key) != bytes.HasPrefix(key, prefix) {
			t.Fatalf("the range of %q is wrong about %q", prefix, key)
		}
	})
}

func TestNextLeavesItsArgumentAlone(t *testing.T) {
	buffer := []byte("ab")
	if next := Next(buffer[:1]); string(next) != "a\x00" || string(buffer) != "ab" {
		t.Fatalf("got %q, leaving %q", next, buffer)
	}
}

func TestLimitsAreExactAndNamed(t *testing.T) {
	long, value := make([]byte, MaxKeyBytes+2), make([]byte, MaxValueBytes+1)
	key := long[:MaxKeyBytes]
	total := func(size int) error {
		_, err := CheckWrites(size, Write{Op: Put, Key: key[:1], Value: key[:1]})
		return err
	}
	if err := errors.Join(Write{Op: Put, Key: key, Value: value[1:]}.Check(), Write{Op: DeleteRange, End: Next(key)}.Check(), total(MaxTxnBytes-2)); err != nil {
		t.Fatal(err)
	}
	for _, refusal := range []struct {
		err  error
		code Code
		text string
	}{
		{Write{Op: Delete}.Check(), Invalid, "1 byte to 16 KiB"},
		{CheckKeys([][]byte{key, Next(key)}), TooLarge, "16 KiB"},
		{Write{Op: Put, Key: key, Value: value}.Check(), TooLarge, "4 MiB"},
		{Write{Op: DeleteRange, End: long}.Check(), TooLarge, "16 KiB"},
		{Write{Key: key}.Check(), Invalid, "unknown write"},
		{Query{Limit: -1}.Check(), Invalid, "negative"},
		{Query{Range: Range{Start: long}}.Check(), TooLarge, "16 KiB"},
		{total(MaxTxnBytes - 1), TooLarge, "64 MiB"},
	} {
		if !errors.Is(refusal.err, refusal.code) || !strings.Contains(refusal.err.Error(), refusal.text) {
			t.Errorf("got %v, want %v naming %q", refusal.err, refusal.code, refusal.text)
		}
	}
}

func TestAChunkIsBoundedButNeverEmpty(t *testing.T) {
	half := ChunkBytes/2 - ItemOverhead
	for want, sizes := range map[int][]int{
		0: nil, 1: {2 * ChunkBytes, 1}, 2: {half, half, 0}, ChunkBytes / ItemOverhead: make([]int, ChunkBytes),
	} {
		head, rest := Chunk(sizes, func(size int) int { return size })
		if len(head) != want || !slices.Equal(slices.Concat(head, rest), sizes) {
			t.Errorf("the chunk has %d items, want %d", len(head), want)
		}
	}
}
