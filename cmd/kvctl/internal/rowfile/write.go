package rowfile

import (
	"bufio"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/kvd-db/kvd/txn"
)

// Writer writes rows that Reader returns unchanged, whatever their bytes.
type Writer struct {
	format Format
	out    *bufio.Writer
	json   *json.Encoder
	csv    *csv.Writer
}

// NewWriter returns a writer that must be flushed.
func NewWriter(out io.Writer, format Format) *Writer {
	w := &Writer{format: format, out: bufio.NewWriterSize(out, 64<<10)}
	w.json, w.csv = json.NewEncoder(w.out), csv.NewWriter(w.out)
	w.json.SetEscapeHTML(false)
	if format != JSONLines {
		_ = w.writeCells(keyName, valueName, escapedName) // it fits the buffer
	}
	return w
}

// Write adds a row.
func (w *Writer) Write(pair txn.Pair) error {
	key, value := string(pair.Key), string(pair.Value)
	if w.format == JSONLines {
		escaped := !fitsJSON(key) || !fitsJSON(value)
		if escaped {
			key, value = txn.Escape(pair.Key), txn.Escape(pair.Value)
		}
		return w.json.Encode(struct {
			Key     string `json:"key"`
			Value   string `json:"value"`
			Escaped bool   `json:"escaped,omitempty"`
		}{key, value, escaped})
	}
	// A row that reads like the header is marked, to tell the two apart.
	if fitsCell(key) && fitsCell(value) && !strings.EqualFold(key, keyName) {
		return w.writeCells(key, value, "")
	}
	return w.writeCells(escapeCell(pair.Key), escapeCell(pair.Value), "true")
}

// writeCells writes one row of a table. It never quotes in TSV, because many
// programs that read TSV would keep the quotes.
func (w *Writer) writeCells(cells ...string) error {
	if w.format == CSV {
		return w.csv.Write(cells)
	}
	_, err := w.out.WriteString(strings.Join(cells, "\t") + "\n")
	return err
}

// Flush writes what is buffered.
func (w *Writer) Flush() error {
	w.csv.Flush()
	if err := w.csv.Error(); err != nil {
		return err
	}
	return w.out.Flush()
}

// fitsJSON reports whether text can be written as JSON without kvctl's escapes.
// DEL and the C1 controls cannot, because encoding/json would pass them on to a
// terminal.
func fitsJSON(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return r >= ' ' && unicode.IsControl(r) })
}

func fitsCell(text string) bool {
	for i, r := range text {
		if !unicode.IsPrint(r) || unsafeInCell(text, i, r) {
			return false
		}
	}
	return utf8.ValidString(text)
}

// unsafeInCell reports whether r, at text[i], could be trimmed, be taken for
// quoting, or start a formula. A spreadsheet that splits at semicolons starts a
// cell after each.
func unsafeInCell(text string, i int, r rune) bool {
	switch r {
	case ' ':
		return i == 0 || i == len(text)-1
	case '"':
		return i == 0
	case '=', '+', '-', '@', '＝', '＋', '－', '＠':
		return i == 0 || strings.HasSuffix(strings.TrimRight(text[:i], ` "`), ";")
	default:
		return false
	}
}

func escapeCell(data []byte) string {
	text := txn.Escape(data)
	cell := make([]byte, 0, len(text))
	for i, r := range text {
		if !unsafeInCell(text, i, r) {
			cell = utf8.AppendRune(cell, r)
			continue
		}
		for _, b := range []byte(string(r)) {
			cell = fmt.Appendf(cell, `\x%02x`, b)
		}
	}
	return string(cell)
}
