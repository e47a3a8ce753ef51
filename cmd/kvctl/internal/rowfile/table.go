package rowfile

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/textfile"
)

const (
	separators = ",;\t|"
	// maxTitleLines bounds the lines with text that may stand above a header.
	maxTitleLines = 10
	maxTitleBytes = 64 << 10
)

// table reads CSV or TSV.
type table struct {
	dialect
	lines               *textfile.Reader
	header              []string // nil if there is none
	width               int
	key, value, escaped int // columns; escaped is negative if there is none
}

// findHeader reads from line through the header, and takes the dialect and the
// columns from the header.
func (t *table) findHeader(line textfile.Line, layout Layout, note func(string)) (err error) {
	missing := line.Number.Errorf("found no header with the columns %q and %q; the file begins %.60q. "+
		"Name its columns with --key-column and --value-column, or give --no-header", layout.Key, layout.Value, line.Text)
	var above []textfile.Line
	for !t.adoptHeader(line, layout) {
		if strings.Trim(line.Text, separators+` "`) != "" {
			above = append(above, line)
		}
		if len(above) > maxTitleLines || len(line.Text) > maxTitleBytes {
			return missing
		}
		if line, err = t.lines.Next(); errors.Is(err, io.EOF) {
			return missing
		} else if err != nil {
			return err
		}
	}
	for _, title := range above {
		if cells := t.cellsOf(title); len(cells) == len(t.header) && isFilled(cells[t.key]) && isFilled(cells[t.value]) {
			return title.Number.Errorf("%.60q looks like a row, but the header is below it, on line %d; remove it, or move the header up", title.Text, line.Number)
		}
		note(fmt.Sprintf("line %d: skipped %.60q, which is above the header", title.Number, title.Text))
	}
	return t.checkColumns(line.Number, note)
}

// adoptHeader tries each separator on line, and reports whether one of them makes
// it a header with the key and value columns.
func (t *table) adoptHeader(line textfile.Line, layout Layout) bool {
	for _, separator := range separators {
		t.dialect = dialect{separator: string(separator), padded: true}
		t.header = t.cellsOf(line)
		t.key = column(t.header, layout.Key)
		t.value = column(t.header, layout.Value)
		t.escaped = column(t.header, escapedName)
		if t.key >= 0 && t.value >= 0 {
			t.padded = strings.Count(line.Text, t.separator+" ") == len(t.header)-1
			return true
		}
	}
	return false
}

func column(cells []string, name string) int {
	return slices.IndexFunc(cells, func(cell string) bool { return sameName(cell, name) })
}

func sameName(a, b string) bool {
	return strings.EqualFold(strings.Trim(a, " \t\u00a0\ufeff"), strings.Trim(b, " \t\u00a0\ufeff"))
}

func (t *table) checkColumns(at textfile.LineNumber, note func(string)) error {
	var unused []string
	used := []int{t.key, t.value, t.escaped}
	for i, name := range t.header {
		if isFilled(name) {
			t.width = i + 1
		}
		switch {
		case slices.Contains(used, i) || !isFilled(name):
		case slices.ContainsFunc(used, func(c int) bool { return c >= 0 && sameName(t.header[c], name) }):
			return at.Errorf("two columns are named %.60q", name)
		default:
			unused = append(unused, name)
		}
	}
	if len(unused) > 0 {
		note(fmt.Sprintf("line %d: left out the columns %.200q", at, strings.Join(unused, ", ")))
	}
	return nil
}

// assumeColumns sets up a table that has no header. It chooses the separator that
// cuts the first row in two.
func (t *table) assumeColumns(line textfile.Line, format Format) error {
	t.width = 2
	t.key, t.value, t.escaped = 0, 1, -1
	if format == TSV {
		t.separator = "\t"
		return nil
	}
	var fitting []string
	for _, separator := range separators {
		if d := (dialect{separator: string(separator)}); len(d.cellsOf(line)) == 2 {
			fitting = append(fitting, d.separator)
		}
	}
	switch len(fitting) {
	case 0:
		t.separator = "," // parse then says what is wrong, unless a quoted cell goes on
	case 1:
		t.separator = fitting[0]
	default:
		return line.Number.Errorf("the separator could be any of %q; add a header, or give --format tsv for tabs", fitting)
	}
	return nil
}

func (t *table) parse(line textfile.Line) (_ record, blank bool, _ error) {
	cells, last, err := t.cells(line, t.lines.Next)
	switch {
	case err != nil || isBlank(cells):
		return record{}, true, err
	case len(cells) <= max(t.key, t.value):
		return record{}, false, line.Number.Errorf("%.60q has too few cells; expected %d, separated by %q", line.Text, t.width, t.separator)
	case len(cells) > t.width && !isBlank(cells[t.width:]):
		return record{}, false, line.Number.Errorf("%.60q has %d cells, not %d; put quotes around a cell that holds %q", line.Text, len(cells), t.width, t.separator)
	case slices.EqualFunc(cells, t.header, sameName):
		return record{}, false, line.Number.Errorf("it repeats the header; remove it, or import each file by itself")
	}
	r := record{key: cells[t.key], value: cells[t.value], first: line.Number, last: last}
	if 0 <= t.escaped && t.escaped < len(cells) {
		r.escaped, err = parseMark(cells[t.escaped], line.Number)
	}
	return r, false, err
}

// parseMark parses the "escaped" column of a row.
func parseMark(text string, at textfile.LineNumber) (escaped bool, _ error) {
	switch {
	case sameName(text, "true"):
		return true, nil
	case sameName(text, "false") || !isFilled(text):
		return false, nil
	}
	return false, at.Errorf("%q is %.60q; it must be true, false or empty", escapedName, text)
}
