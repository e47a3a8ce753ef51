package shell

import (
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/peterh/liner"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

const (
	historyLines     = liner.HistoryLimit
	historyLineBytes = 4 << 10
)

// history is the file of past lines. It holds keys and values, so only its
// owner may read it.
type history struct {
	path string // empty if there is no file
	warn func(string)
}

// worthKeeping reports whether a line belongs in the history. A line that begins
// with a space does not, which lets a user keep a secret out. Nor does a line with
// control characters, which could drive the terminal when it is recalled.
func worthKeeping(line string) bool {
	return line != "" && line[0] != ' ' && len(line) <= historyLineBytes &&
		utf8.ValidString(line) && !strings.ContainsFunc(line, unicode.IsControl)
}

// load returns the newest lines. A file that cannot be read has none.
func (h *history) load() (lines []string) {
	info, err := os.Stat(h.path)
	if err != nil || !info.Mode().IsRegular() {
		return nil
	}
	file, err := os.Open(h.path)
	if err != nil {
		return nil
	}
	defer func() { _ = file.Close() }()
	const limit = historyLines * (historyLineBytes + 1)
	text, _ := io.ReadAll(io.NewSectionReader(file, max(0, info.Size()-limit), limit))
	for line := range strings.SplitSeq(string(text), "\n") {
		if worthKeeping(line) {
			lines = append(lines, line)
		}
	}
	return lines[max(0, len(lines)-historyLines):]
}

// add appends a line to the file. It reads the file again first, to keep what
// other shells have added.
func (h *history) add(line string) {
	if h.path == "" || h.path == os.DevNull {
		return
	}
	lines := h.load()
	if len(lines) > 0 && lines[len(lines)-1] == line {
		return
	}
	lines = append(lines[max(0, len(lines)+1-historyLines):], line)
	err := cli.ReplaceFile(h.path, func(file io.Writer) error {
		_, err := fmt.Fprintln(file, strings.Join(lines, "\n"))
		return err
	})
	if err != nil {
		h.warn("The history is not being saved: " + txn.Detail(err))
		h.path = ""
	}
}
