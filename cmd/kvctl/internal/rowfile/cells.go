package rowfile

import (
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/textfile"
)

// maxCells is as many columns as a spreadsheet has.
const maxCells = 16384

// dialect is how a table separates its cells. This package does not read with
// encoding/csv, which rewrites a CRLF inside a value, has no bound on a row, and
// either refuses the cell 5" disk or accepts a quote that is never closed.
type dialect struct {
	separator string
	padded    bool // a space follows each separator, and is no part of the cell
}

// cells splits the row that begins on line, and returns the row's last line. If a
// quoted cell spans lines, it calls more for each further line.
func (d dialect) cells(line textfile.Line, more func() (textfile.Line, error)) (cells []string, last textfile.LineNumber, err error) {
	c := cursor{Line: line, first: line.Number, room: textfile.MaxLineBytes - len(line.Text), more: more}
	for {
		if d.padded && len(cells) > 0 {
			c.Text = strings.TrimLeft(c.Text, " ")
		}
		cell, another, err := c.nextCell(d.separator)
		if err != nil {
			return nil, 0, err
		}
		cells = append(cells, cell)
		if len(cells) > maxCells {
			return nil, 0, c.first.Errorf("it has more than %d cells", maxCells)
		}
		if !another {
			return cells, c.Number, nil
		}
	}
}

// cellsOf splits a line by itself, and returns nil if that is not a whole row.
func (d dialect) cellsOf(line textfile.Line) []string {
	cells, _, _ := d.cells(line, func() (textfile.Line, error) { return textfile.Line{}, io.EOF })
	return cells
}

// cursor is the unread part of a row's current line.
type cursor struct {
	textfile.Line
	first textfile.LineNumber
	room  int // bytes that further lines may add
	more  func() (textfile.Line, error)
}

// nextCell consumes a cell and its separator, and reports whether another cell follows.
func (c *cursor) nextCell(separator string) (cell string, another bool, err error) {
	if !strings.HasPrefix(c.Text, `"`) {
		cell, c.Text, another = strings.Cut(c.Text, separator)
		return cell, another, nil
	}
	if cell, err = c.quoted(); err != nil {
		return "", false, err
	}
	c.Text, another = strings.CutPrefix(strings.TrimLeft(c.Text, " "), separator)
	if !another && c.Text != "" {
		return "", false, c.first.Errorf(`%.20q follows a closing quote; inside quotes, write a quote as ""`, c.Text)
	}
	return cell, another, nil
}

// quoted consumes a cell from its opening quote through its closing quote.
func (c *cursor) quoted() (string, error) {
	var cell strings.Builder
	c.Text = c.Text[1:]
	for {
		text, rest, found := strings.Cut(c.Text, `"`)
		cell.WriteString(text)
		if found {
			var doubled bool
			c.Text, doubled = strings.CutPrefix(rest, `"`)
			if !doubled {
				return cell.String(), nil
			}
			cell.WriteByte('"')
			continue
		}
		cell.WriteString(c.Break)
		next, err := c.more()
		c.room -= len(c.Break) + len(next.Text)
		if errors.Is(err, io.EOF) || c.room < 0 {
			return "", c.first.Errorf("a quote is not closed")
		}
		if err != nil {
			return "", err
		}
		c.Line = next
	}
}

func isFilled(cell string) bool { return strings.TrimSpace(cell) != "" }

func isBlank(cells []string) bool { return !slices.ContainsFunc(cells, isFilled) }
