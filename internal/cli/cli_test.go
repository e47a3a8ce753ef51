package cli

import (
	"bytes"
	"errors"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/txn"
)

func TestEscape(t *testing.T) {
	for data, want := range map[string]string{
		"": "", "a b": "a b", "é世\ufffd": "é世\ufffd", `\x41`: `\\x41`, "\t\n\x7f": `\x09\x0a\x7f`,
		"\xff\xc3": `\xff\xc3`, "\u202e": `\xe2\x80\xae`, "\u009b": `\xc2\x9b`,
	} {
		if got := txn.Escape([]byte(data)); got != want {
			t.Errorf("Escape(%q) = %q, want %q", data, got, want)
		}
	}
	if got, want := Printable("a\\x0a\n\t\x1b"), "a\\x0a\n\t\\x1b"; got != want {
		t.Errorf("Printable gave %q, want %q", got, want)
	}
}

func TestUnescapeRefusesBadEscapes(t *testing.T) {
	for _, text := range []string{`\`, `a\n`, `\x`, `\x4`, `\x4g`, `\X41`, `\\\`} {
		if data, err := Unescape(text); !errors.Is(err, txn.Invalid) {
			t.Errorf("Unescape(%q) = %q, %v", text, data, err)
		}
	}
}

func FuzzEscape(f *testing.F) {
	for _, seed := range []string{"", `\x4A\\`, "é\x00\xff", `\x`, "\ufffd"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		text := txn.Escape(data)
		if !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
			t.Errorf("Escape(%q) = %q, which is not printable", data, text)
		}
		if back, err := Unescape(text); err != nil || !bytes.Equal(back, data) {
			t.Errorf("%q came back as %q, %v", data, back, err)
		}
		if plain, err := Unescape(string(data)); !bytes.Contains(data, []byte(`\`)) && (err != nil || !bytes.Equal(plain, data)) {
			t.Errorf("%q has no escapes, and was read as %q, %v", data, plain, err)
		}
	})
}

func TestParseTime(t *testing.T) {
	const now = txn.Timestamp(time.Hour)
	for text, want := range map[string]txn.Timestamp{
		"42": 42, "-5m": now.Add(-5 * time.Minute), "-0s": now, "-2h": 1,
		"1970-01-01T01:00:01.5+01:00": txn.Timestamp(1500 * time.Millisecond),
	} {
		if got, err := ParseTime(text); err != nil || got.Timestamp(now) != want {
			t.Errorf("ParseTime(%q) = %+v, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "0", "-5", "5m", "--5m", "2030-01-02", "1970-01-01T00:00:00Z", "9999-01-01T00:00:00Z", "99999999999999999999"} {
		if got, err := ParseTime(text); !errors.Is(err, txn.Invalid) {
			t.Errorf("ParseTime(%q) = %+v, %v", text, got, err)
		}
	}
}

func FuzzParseTime(f *testing.F) {
	for _, seed := range []string{"1", "-2562047h", "2262-04-11T23:47:16.854775807Z", "x"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		parsed, err := ParseTime(text)
		if err != nil {
			return
		}
		at := parsed.Timestamp(1 << 60)
		if again, err := ParseTime(strconv.FormatInt(int64(at), 10)); err != nil || again.Exact != at || parsed.Exact == 0 && at > 1<<60 {
			t.Errorf("%q was read as %d, which is no timestamp or an age in the future", text, at)
		}
	})
}

func TestProtectNumbers(t *testing.T) {
	root, get := &cobra.Command{Use: "root"}, &cobra.Command{Use: "get"}
	root.PersistentFlags().String("timeout", "", "")
	get.Flags().String("at", "", "")
	get.Flags().Bool("lock", false, "")
	root.AddCommand(get)
	got := ProtectNumbers(root, strings.Fields("get --timeout -1s --at -5m --lock -5 --at=-1m -6 - -o -- -7"))
	if want := strings.Fields(`get --timeout -1s --at -5m --lock \x2d5 --at=-1m \x2d6 - -o -- -7`); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
