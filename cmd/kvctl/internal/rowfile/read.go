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
	// Format is the kind of file. If it is empty, the first line decides.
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

// NewReader returns a reader that calls note with a message about each part of the
// file that it skips.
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
			isRow, err := r.start(line)
			if err != nil {
				return Row{}, err
			}
			if !isRow {
				continue
			}
		}
		record, blank, err := r.parse(line)
		if err != nil {
			return Row{}, err
		}
		if !blank {
			record.escaped = record.escaped || r.layout.Escaped
			return record.row()
		}
	}
}

// start chooses the parser from the first line that is not blank. It reports
// whether that line is a row, and not a header or a title.
func (r *Reader) start(line textfile.Line) (isRow bool, err error) {
	format := r.layout.Format
	if format == JSONLines && r.layout.NoHeader {
		return false, txn.Invalid.Errorf("--no-header is for CSV and TSV")
	}
	looksLikeJSON := !r.layout.NoHeader && strings.HasPrefix(strings.TrimSpace(line.Text), "{")
	if format == JSONLines || format == "" && looksLikeJSON {
		r.parse = (&jsonLines{layout: r.layout, note: r.note}).parse
		return true, nil
	}
	t := &table{lines: r.lines}
	r.parse = t.parse
	if r.layout.NoHeader {
		return true, t.assumeColumns(line, format)
	}
	return false, t.findHeader(line, r.layout, r.note)
}
