package script

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/wire"
)

var rewrite = flag.Bool("rewrite", false, "regenerate the expected output of the scripts")

const separator = "----\n"

func TestScripts(t *testing.T) {
	paths, err := filepath.Glob("testdata/*/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	for _, path := range paths {
		name := strings.TrimSuffix(strings.TrimPrefix(filepath.ToSlash(path), "testdata/"), ".txt")
		t.Run(name, func(t *testing.T) { runFile(t, path, "n", *rewrite) })
		if strings.HasPrefix(name, "hermitage/") {
			t.Run(name+"-on-one-shard", func(t *testing.T) { runFile(t, path, "~", false) })
		}
	}
}

// block is some lines of commands and comments, and what they should print.
type block struct {
	line        int
	input, want string
}

func parse(t *testing.T, text string) (blocks []block) {
	for line := 1; strings.TrimSpace(text) != ""; {
		input, rest, found := strings.Cut(text, separator)
		if !found {
			t.Fatalf("line %d: the block has no %q", line, separator)
		}
		want := ""
		for output := range strings.Lines(rest) {
			if output == "\n" {
				break
			}
			want += output
		}
		blocks = append(blocks, block{line, input, want})
		line += strings.Count(input+separator+want, "\n")
		text = rest[len(want):]
	}
	return blocks
}

// command is one line: its words, and those of the form name=value.
type command struct {
	words   []string
	options map[string]string
}

func (b block) commands() (commands []command) {
	for line := range strings.Lines(b.input) {
		line, _, _ = strings.Cut(line, "#")
		c := command{options: make(map[string]string)}
		for word := range strings.FieldsSeq(line) {
			if name, value, ok := strings.Cut(word, "="); ok {
				c.options[name] = value
			} else {
				c.words = append(c.words, word)
			}
		}
		if len(c.words) > 0 {
			commands = append(commands, c)
		}
	}
	return commands
}

func duration(t *testing.T, text string) time.Duration {
	d, err := time.ParseDuration(text)
	if err != nil && text != "" {
		t.Fatal(err)
	}
	return d
}

func runFile(t *testing.T, path, split string, rewrite bool) {
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	blocks := parse(t, string(text))
	config := sim.Config{Nodes: 5, Init: wire.InitRequest{SplitAt: [][]byte{[]byte(split)}}}
	if first := blocks[0].commands()[0]; first.words[0] == "cluster" {
		config.History = duration(t, first.options["history"])
		config.Tuning.MaxHold = duration(t, first.options["max-hold"])
		config.Tuning.KeepOutcomes = duration(t, first.options["keep-outcomes"])
	}
	var regenerated strings.Builder
	simtest.Virtual(t, config, func(t *testing.T, c *sim.Cluster) {
		r := newRunner(t, c)
		for _, b := range blocks {
			got := r.runBlock(b)
			regenerated.WriteString(b.input + separator + got)
			if got != b.want && !rewrite {
				t.Fatalf("%s:%d:\n%s%sgot:\n%swant:\n%s", path, b.line, b.input, separator, got, b.want)
			}
		}
		r.finish()
	})
	if rewrite && !t.Failed() {
		if err := os.WriteFile(path, []byte(regenerated.String()), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}
