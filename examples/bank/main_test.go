package main

import (
	"strings"
	"testing"
)

func TestTheTotalHoldsAndBalancesLast(t *testing.T) {
	var out strings.Builder
	dir := t.TempDir()
	for range 2 {
		if err := run(t.Context(), []string{dir}, &out); err != nil {
			t.Fatal(err)
		}
	}
	lines := strings.Split(strings.TrimSpace(out.String()), "\n")
	if len(lines) != 4 || strings.Count(out.String(), "total 400\n") != 4 || strings.Contains(out.String(), "-") {
		t.Fatalf("money was made, lost or overdrawn:\n%s", &out)
	}
	if lines[1] != lines[2] || lines[0] == lines[1] && lines[2] == lines[3] {
		t.Fatalf("the transfers did not last:\n%s", &out)
	}
}
