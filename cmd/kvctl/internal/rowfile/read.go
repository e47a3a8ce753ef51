package rowfile

import (
	"cmp"
	"context"
	"io"
	"strings"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/textfile"
	"github.com/kvd-db/kvd/txn"
)

// Layout says how to read a file. The zero value reads what Writer writes.
type Layout struct {
	// Format, if empty, is told from the first line.
	Format Format
	// Key and Value name the columns to read, in any letter case.
	Key, Value string
	// NoHeader says that each row of a table is just a key and a value.
	NoHeader bool
	// Escaped treats every row as marked "escaped".
	Escaped bool
}

// Reader reads rows, holding one at a time.
type Reader struct {
	lines  *textfile.Reader
	layout Layout
	note   func(string)
	parse  func(textfile.Line) (_ record, blank bool, _ error) // nil before the first row
}

// NewReader returns a reader that tells note about what it passes over.
func NewReader(ctx context.Context, in io.Reader, layout Layout, note func(string)) *Reader {
	layout.Key, layout.Value = cmp.Or(layout.Key, keyName), cmp.Or(layout.Value, valueName)
	return &Reader{lines: textfile.NewReader(ctx, in), layout: layout, note: note}
}

// Next returns the next row, or io.EOF. A fault of the file is txn.Invalid, and
// names its line. Next must not be called after an error.
func (r *Reader) Next() (Row, error) {
	for {
		line, err := r.lines.Next()
		if err != nil {
			return Row{}, err
		}
		if strings.TrimSpace(line.Text) == "" {
			continue
		}
		if r.parse == nil {
			if isRow, err := r.start(line); err != nil {
				return Row{}, err
			} else if !isRow {
				continue
			}
		}
		record, blank, err := r.parse(line)
		if err != nil {
			return Row{}, err
		} else if !blank {
			record.escaped = record.escaped || r.layout.Escaped
			return record.row()
		}
	}
}

// start chooses the parser, and reports whether line is left for it.
func (r *Reader) start(line textfile.Line) (isRow bool, err error) {
	format := r.layout.Format
	if format == JSONLines && r.layout.NoHeader {
		return false, txn.Invalid.Errorf("--no-header is for CSV and TSV")
	}
	if format == JSONLines || format == "" && !r.layout.NoHeader && strings.HasPrefix(strings.TrimSpace(line.Text), "{") {
		r.parse = (&objects{layout: r.layout, note: r.note}).parse
		return true, nil
	}
	t := &table{lines: r.lines}
	if r.parse = t.parse; r.layout.NoHeader {
		return true, t.assumeColumns(line, format)
	}
	return false, t.findHeader(line, r.layout, r.note)
}
