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

// dialect is how a table separates its cells. encoding/csv is of no use here:
// it rewrites a CRLF inside a value, has no bound on a row, and either refuses
// 5" disk or accepts a quote that is never closed.
type dialect struct {
	separator string
	padded    bool // a space follows each separator, and is no part of the cell
}

// cells splits the row that begins on line, and returns its last line. A quoted
// cell may go on in the lines from more.
func (d dialect) cells(line textfile.Line, more func() (textfile.Line, error)) (cells []string, last textfile.LineNumber, err error) {
	c := cursor{Line: line, first: line.Number, room: textfile.MaxLineBytes - len(line.Text), more: more}
	for found := true; found; {
		var cell string
		if d.padded && len(cells) > 0 {
			c.Text = strings.TrimLeft(c.Text, " ")
		}
		if !strings.HasPrefix(c.Text, `"`) {
			cell, c.Text, found = strings.Cut(c.Text, d.separator)
		} else if cell, err = c.quoted(); err != nil {
			return nil, 0, err
		} else if c.Text, found = strings.CutPrefix(strings.TrimLeft(c.Text, " "), d.separator); !found && c.Text != "" {
			return nil, 0, c.first.Errorf(`%.20q follows a closing quote; inside quotes, write a quote as ""`, c.Text)
		}
		if cells = append(cells, cell); len(cells) > maxCells {
			return nil, 0, c.first.Errorf("it has more than %d cells", maxCells)
		}
	}
	return cells, c.Number, nil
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

func (c *cursor) quoted() (string, error) {
	var cell strings.Builder
	c.Text = c.Text[1:]
	for {
		text, rest, found := strings.Cut(c.Text, `"`)
		cell.WriteString(text)
		if found {
			if c.Text, found = strings.CutPrefix(rest, `"`); !found {
				return cell.String(), nil
			}
			cell.WriteByte('"')
			continue
		}
		cell.WriteString(c.Break)
		next, err := c.more()
		if c.room -= len(c.Break) + len(next.Text); errors.Is(err, io.EOF) || c.room < 0 {
			return "", c.first.Errorf("a quote is not closed")
		} else if err != nil {
			return "", err
		}
		c.Line = next
	}
}

func isFilled(cell string) bool { return strings.TrimSpace(cell) != "" }

func isBlank(cells []string) bool { return !slices.ContainsFunc(cells, isFilled) }
