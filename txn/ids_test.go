package txn

import (
	"bytes"
	"errors"
	"strings"
	"testing"
)

func TestAnIDCarriesItsBirthAndHome(t *testing.T) {
	id, snapshot := NewID(255, 9, Traits{}), NewID(256, 3, Traits{ReadOnly: true})
	if id.Birth() != 255 || id.Origin() != 9 || id.ReadOnly() || id.IsZero() || !snapshot.ReadOnly() || snapshot.Origin() != 3 {
		t.Fatalf("fields were lost in %x or %x", id[:], snapshot[:])
	}
	if id == NewID(255, 9, Traits{}) || bytes.Compare(id[:], snapshot[:]) >= 0 {
		t.Fatal("ids must differ, and sort by birth")
	}
	if parsed, err := ParseID(id.String()); parsed != id {
		t.Fatalf("%s came back as %s, %v", id, parsed, err)
	}
}

func TestAMistypedIDIsRefused(t *testing.T) {
	text := ID{1, 2, 3, 20: 4}.String()
	bad := []string{"", text[1:], text + "0", text + "\n", strings.ToUpper(text), ID{}.String(), ID{0x80}.String()}
	for i := range text {
		for _, typo := range "0az" {
			if byte(typo) != text[i] {
				bad = append(bad, text[:i]+string(typo)+text[i+1:])
			}
		}
	}
	for _, s := range bad {
		if _, err := ParseID(s); !errors.Is(err, Invalid) {
			t.Errorf("%q: %v", s, err)
		}
	}
}

func TestAgeRanksByFirstAttemptThenID(t *testing.T) {
	retry, newer, twin := Age{1, ID{9}}, Age{2, ID{1}}, Age{2, ID{2}}
	if retry.Compare(newer) >= 0 || newer.Compare(twin) >= 0 || twin.Compare(twin) != 0 {
		t.Fatal("ages are out of order")
	}
}

func FuzzParseID(f *testing.F) {
	f.Add(ID{1, 2, 3}.String())
	f.Add("\x1b[2J")
	f.Add(strings.Repeat("z", 1000))
	f.Fuzz(func(t *testing.T, s string) {
		id, err := ParseID(s)
		if err == nil && (id.String() != s || id.Birth() <= 0) {
			t.Fatalf("%q was taken for %s", s, id)
		}
		if err != nil && (len(err.Error()) > 1000 || strings.ContainsAny(err.Error(), "\x1b\n")) {
			t.Fatalf("the error is not fit for a terminal: %q", err)
		}
	})
}
