package mutants

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"text/tabwriter"
)

var (
	plant     = flag.Bool("plant", false, "plant each bug, and run the tests that should catch it")
	firstSeed = flag.Uint64("seed", 1, "the seed at which the random search starts")
)

const root = "../.."

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// overlay writes the changed files, and returns the flag that puts them in place.
func (m mutant) overlay(t *testing.T) string {
	edits := append([]mutant{m}, furtherEdits()[m.name]...)
	replace := make(map[string]string)
	for _, edit := range edits {
		original, err := filepath.Abs(filepath.Join(root, edit.file))
		must(t, err)
		text, err := os.ReadFile(original)
		must(t, err)
		if n := bytes.Count(text, []byte(edit.old)); n != 1 {
			t.Fatalf("%s has %q %d times, not once; update the mutant", edit.file, edit.old, n)
		}
		replace[original] = filepath.Join(t.TempDir(), "changed.go")
		must(t, os.WriteFile(replace[original], bytes.Replace(text, []byte(edit.old), []byte(edit.new), 1), 0o600))
	}
	text, err := json.Marshal(struct{ Replace map[string]string }{replace})
	must(t, err)
	index := filepath.Join(t.TempDir(), "overlay.json")
	must(t, os.WriteFile(index, text, 0o600))
	return "-overlay=" + index
}

// verdict is how a run of tests ended.
type verdict struct {
	failed string // the first test to fail, if any did
	output string // its output
}

// try runs the tests. Whatever is neither a pass nor a test's own verdict, such
// as a build failure or a timeout, is fatal.
func (c catcher) try(t *testing.T, flags ...string) (v verdict) {
	args := []string{"test", "./" + c.pkg, "-json", "-vet=off", "-tags=kvd_invariants", "-count=1", "-failfast", "-timeout=10m", "-run=" + c.run}
	cmd := exec.CommandContext(t.Context(), "go", append(args, flags...)...)
	var all strings.Builder
	cmd.Dir = root
	cmd.Stderr = &all
	events, err := cmd.Output()
	outputs := make(map[string]string)
	for line := range bytes.Lines(events) {
		var e struct{ Action, Test, Output string }
		must(t, json.Unmarshal(line, &e))
		all.WriteString(e.Output)
		outputs[e.Test] += e.Output
		if e.Action == "fail" && v.failed == "" {
			v = verdict{e.Test, outputs[e.Test]}
		}
	}
	text := all.String()
	failedOutsideTests := err != nil && v.failed == ""
	if failedOutsideTests || strings.Contains(text, "test timed out") || strings.Contains(text, "no tests to run") {
		t.Fatalf("%s in %s reached no verdict: %v\n%s", c.run, c.pkg, err, text)
	}
	return v
}

func (c catcher) mustPass(t *testing.T, flags ...string) {
	if v := c.try(t, flags...); v.failed != "" {
		t.Fatalf("%s fails without the mutant:\n%s", v.failed, v.output)
	}
}

// search tries seeds until one fails, or until the tests' time is up. That seed
// must pass without the mutant.
func (c catcher) search(t *testing.T, m mutant) verdict {
	v := c.try(t, m.overlay(t), fmt.Sprint("-seed=", *firstSeed), "-seeds=2000")
	if _, seed, found := strings.Cut(v.failed, "/seed="); found {
		c.mustPass(t, "-seed="+seed, "-seeds=1")
	}
	return v
}

func TestEachStillFits(t *testing.T) {
	for _, m := range mutants() {
		t.Run(m.name, func(t *testing.T) {
			m.overlay(t)
			if len(m.catchers) == 0 {
				t.Error("it names no test")
			}
		})
	}
}

func TestCaught(t *testing.T) {
	if !*plant {
		t.Skip("needs -plant; see make mutants")
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "MUTANT\tCAUGHT BY\tFAILURE")
	sound := make(map[catcher]bool)
	for _, m := range mutants() {
		t.Run(m.name, func(t *testing.T) {
			for _, c := range m.catchers {
				var v verdict
				if c.searches {
					v = c.search(t, m)
				} else {
					if !sound[c] {
						c.mustPass(t)
					}
					sound[c] = true
					v = c.try(t, m.overlay(t))
				}
				line := regexp.MustCompile(`.*(` + c.says + `).*`).FindString(v.output)
				switch {
				case v.failed == "":
					t.Errorf("it survived %s in %s", c.run, c.pkg)
				case line == "":
					t.Errorf("%s failed, but did not say %q:\n%s", v.failed, c.says, v.output)
				default:
					fmt.Fprintf(table, "%s\t%s\t%.160s\n", m.name, v.failed, strings.Join(strings.Fields(line), " "))
				}
			}
		})
	}
	must(t, table.Flush())
}
