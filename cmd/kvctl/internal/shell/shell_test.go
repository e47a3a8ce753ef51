package shell

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kvd-db/kvd/txn"
)

func TestSplit(t *testing.T) {
	for line, want := range map[string][]string{
		" \t# nothing":              nil,
		"put\u00a0a#b  '#' # why":   {"put", "a#b", "#"},
		`"it's" '{"a": 1}' ""`:      {"it's", `{"a": 1}`, ""},
		`\x00 "a\\" "b\"c" it\'s`:   {`\x00`, `a\\`, `b"c`, "it's"},
		`C:\temp\ --if-value="a b"`: {`C:\temp\`, "--if-value=a b"},
	} {
		if got, err := split(line); !slices.Equal(got, want) || err != nil {
			t.Errorf("%s: %q, %v", line, got, err)
		}
	}
	for _, line := range []string{`put a "b`, `put a {"a":1}`, `put a "b\"`, `put a x="1"`} {
		if got, err := split(line); err == nil {
			t.Errorf("%s was taken for %q", line, got)
		}
	}
}

func TestHowEachEndingMovesTheTransaction(t *testing.T) {
	id := txn.NewID(1, 1, txn.Traits{})
	lost := txn.UnknownOutcome(id, txn.NoReply)
	for _, c := range []struct {
		from    phase
		command string
		err     error
		to      phase
	}{
		{open, "commit", nil, autocommit},
		{open, "commit", txn.Invalid, open},
		{open, "commit", txn.Aborted, failed},
		{open, "commit", txn.ConditionFailed, failed},
		{open, "commit", txn.Unavailable, failed},
		{open, "commit", lost, unknown},
		{open, "abort", txn.Unavailable, autocommit},
		{open, "prepare", nil, prepared},
		{open, "prepare", lost, unknown},
		{failed, "resolve", lost, failed},
		{unknown, "commit", txn.Unavailable, unknown},
		{unknown, "abort", txn.Unavailable, unknown},
		{unknown, "resolve", txn.Aborted, autocommit},
		{unknown, "resolve", txn.PreparedError(id), prepared},
		{prepared, "commit", lost, unknown},
		{prepared, "abort", nil, autocommit},
	} {
		state := Transaction{c.from, id}
		state.RecordEnding(c.command, txn.NewID(2, 1, txn.Traits{}), c.err)
		if state.phase != c.from {
			t.Errorf("%+v: another transaction's end led to %s", c, state.prompt())
		}
		state.RecordEnding(c.command, id, c.err)
		_, refusal := state.Join()
		if state.phase != c.to || (refusal != nil) != (c.to == failed || c.to == unknown) {
			t.Errorf("%+v: now at %s, where a write gets %v", c, state.prompt(), refusal)
		}
	}
}

func TestHistoryIsPrivateAndBounded(t *testing.T) {
	h := history{path: filepath.Join(t.TempDir(), "history"), warn: func(text string) { t.Error(text) }}
	old := "get \x1b[2J\n"
	for i := range historyLines + 5 {
		old = fmt.Sprintf("get %d\n", i) + old
	}
	if err := os.WriteFile(h.path, []byte(old), 0o644); err != nil {
		t.Fatal(err)
	}
	h.add("status")
	h.add("status")
	text, err := os.ReadFile(h.path)
	if err != nil || strings.Count(string(text), "\n") != historyLines || !strings.HasSuffix(string(text), "\nget 0\nstatus\n") {
		t.Errorf("%v; the file ends %q", err, text[max(0, len(text)-40):])
	}
	if info, err := os.Stat(h.path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("%v, %v", info, err)
	}
}
