package rowfile

import (
	"bytes"
	"encoding/binary"
	"encoding/csv"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/textfile"
	"github.com/kvd-db/kvd/internal/race"
	"github.com/kvd-db/kvd/txn"
)

// readAll returns each key and value in turn, and the notes.
func readAll(t *testing.T, in io.Reader, layout Layout) (cells []string, notes string, _ error) {
	r := NewReader(t.Context(), in, layout, func(note string) { notes += note + "\n" })
	for {
		row, err := r.Next()
		if errors.Is(err, io.EOF) {
			return cells, notes, nil
		} else if err != nil {
			return cells, notes, err
		}
		cells = append(cells, string(row.Key), string(row.Value))
	}
}

// awkwardCells are keys and values in turn.
func awkwardCells() []string {
	cells := []string{"key", "value", "KEY", " Value", " ", "", `C:\temp`, `\x41`, "k", `\.`, "\ufeffk", "\ufffd", "{", "sep=;"}
	for b := range 256 {
		cells = append(cells, string([]byte{byte(b)}), string([]byte{byte(b), 'x', byte(b)}))
	}
	pieces := []string{"=", "+", "-", "@", "＝", ";", ",", `"`, "'", " ", "\t", "\r", "\n", `\`, "x", "41", "é", "\xff", "\x00", "\u0085", "\u2028", "😀"}
	random := rand.New(rand.NewPCG(1, 2))
	for range 4000 {
		var cell string
		for range 1 + random.IntN(5) {
			cell += pieces[random.IntN(len(pieces))]
		}
		cells = append(cells, cell)
	}
	return cells
}

func written(t *testing.T, format Format, cells []string) *bytes.Buffer {
	var file bytes.Buffer
	w := NewWriter(&file, format)
	for pair := range slices.Chunk(cells, 2) {
		if err := w.Write(txn.Pair{Key: []byte(pair[0]), Value: []byte(pair[1])}); err != nil {
			t.Fatal(err)
		}
	}
	if err := w.Flush(); err != nil {
		t.Fatal(err)
	}
	return &file
}

func TestAnyBytesSurviveARoundTrip(t *testing.T) {
	want := awkwardCells()
	for _, format := range []Format{JSONLines, CSV, TSV} {
		got, notes, err := readAll(t, written(t, format, want), Layout{})
		if err != nil || notes != "" || len(got) != len(want) {
			t.Fatalf("%s: %d of %d cells, notes %q: %v", format, len(got), len(want), notes, err)
		}
		for i := range want {
			if got[i] != want[i] {
				t.Fatalf("%s: %q came back as %q", format, want[i], got[i])
			}
		}
	}
}

func TestNoExportedCellIsAFormula(t *testing.T) {
	for format, separators := range map[Format]string{CSV: ",;", TSV: "\t"} {
		for _, separator := range separators {
			for line := range strings.Lines(written(t, format, awkwardCells()).String()) {
				r := csv.NewReader(strings.NewReader(line))
				r.Comma, r.LazyQuotes = separator, true
				cells, err := r.Read()
				if err != nil {
					t.Fatal(err)
				}
				for _, cell := range cells {
					if strings.IndexAny(strings.TrimSpace(cell), "=+-@＝") == 0 {
						t.Fatalf("%q split at %q has the cell %q", line, separator, cell)
					}
				}
			}
		}
	}
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func inUTF32(order binary.AppendByteOrder, text string) string {
	var data []byte
	for _, r := range text {
		data = order.AppendUint32(data, uint32(r))
	}
	return string(data)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const clean = "key,value\na,007\né😀,C:\\temp\n"
	for name, c := range map[string]struct {
		file   string
		layout Layout
		note   string
	}{
		"BOM":              {file: "\ufeff" + clean},
		"UTF-16LE":         {file: inUTF16(binary.LittleEndian, "\ufeff"+clean)},
		"UTF-16BE":         {file: inUTF16(binary.BigEndian, "\ufeff"+clean)},
		"unmarked UTF-16":  {file: inUTF16(binary.LittleEndian, clean)},
		"UTF-32LE":         {file: inUTF32(binary.LittleEndian, "\ufeff"+clean)},
		"UTF-32BE":         {file: inUTF32(binary.BigEndian, "\ufeff"+clean)},
		"CRLF":             {file: strings.ReplaceAll(clean, "\n", "\r\n")},
		"CR":               {file: strings.ReplaceAll(clean, "\n", "\r")},
		"no last break":    {file: strings.TrimSpace(clean)},
		"semicolons":       {file: "sep=;\n" + strings.ReplaceAll(clean, ",", ";"), note: `line 1: skipped "sep=;"`},
		"padded":           {file: strings.ReplaceAll(clean, ",", ", ")},
		"blank rows":       {file: "\n,\n" + strings.ReplaceAll(clean, "\n", ",,\n,,\n \n")},
		"title":            {file: "Accounts,\n\n" + clean, note: `line 1: skipped "Accounts,"`},
		"other columns":    {file: "\"VALUE\"\tage\tKey \n007\t1\ta\nC:\\temp\t2\té😀\n", note: `left out the columns "age"`},
		"named columns":    {file: "ID,Path" + clean[9:], layout: Layout{Key: "id", Value: "path"}},
		"no header":        {file: "a;007\né😀;C:\\temp\n", layout: Layout{NoHeader: true}},
		"output of a scan": {file: "\\x61\t007\né😀\tC:\\\\temp\n", layout: Layout{NoHeader: true, Escaped: true}},
		"JSON":             {file: "\ufeff\r\n" + `{"KEY":"a","value":"007","age":1}` + "\r\n\r\n" + ` {"Value":"C:\\temp", "key":"é\ud83d\ude00"} `, note: `line 2: left out "age"`},
	} {
		got, notes, err := readAll(t, iotest.OneByteReader(strings.NewReader(c.file)), c.layout)
		if !slices.Equal(got, []string{"a", "007", "é😀", `C:\temp`}) || err != nil || !strings.Contains(notes, c.note) || c.note == "" && notes != "" {
			t.Errorf("%s: %q, notes %q: %v", name, got, notes, err)
		}
	}
}

func TestValuesAreNeverRetyped(t *testing.T) {
	for file, want := range map[string]string{
		`{"key":1,"value":1.50}`:                     "1.50",
		`{"key":1,"value":12345678901234567890123}`:  "12345678901234567890123",
		`{"key":1,"value":-0E+3}`:                    "-0E+3",
		`{"key":1,"value":null}`:                     "null",
		`{"key":1,"value": {"b":1.0, "a":"\u00e9"}}`: `{"b":1.0, "a":"\u00e9"}`,
		`{"key":1,"value":"\ufffd\\ud800"}`:          "\ufffd\\ud800",
		"key,value\n1, 1e3 ":                         " 1e3 ",
		"key,value\n1,'=1":                           "'=1",
		"key,value\n1,5\" disk":                      `5" disk`,
		"key,value\n1,\"a\r\n\n\"\"b\"":              "a\r\n\n\"b",
		"key\tvalue\n1\t{\"a\":1}":                   `{"a":1}`,
	} {
		if got, _, err := readAll(t, strings.NewReader(file), Layout{}); !slices.Equal(got, []string{"1", want}) || err != nil {
			t.Errorf("%q: %q, %v", file, got, err)
		}
	}
}

func TestBadFilesNameTheLineAndTheCause(t *testing.T) {
	const table, object = "key,value\n\"a\n\",1\n", `{"key":"a","value":"1"}` + "\n"
	for file, want := range map[string]string{
		"id,name\n1,a\n":       "line 1: found no header",
		"a,1\nkey,value\n":     "line 1: \"a,1\" looks like a row",
		"key,value,Value\n":    "line 1: two columns",
		table + "b\n":          "line 4: \"b\" has too few cells",
		table + "b,1,5\n":      "line 4: \"b,1,5\" has 3 cells",
		table + ",1\n":         "line 4: ",
		table + "b,\"1\nc,2\n": "line 4: a quote is not closed",
		table + "b,\"1\"2\n":   "line 4: \"2\" follows a closing quote",
		table + "Key,Value\n":  "line 4: it repeats the header",
		table + "b,caf\xe9\n":  `line 4: "b,caf\xe9" is not UTF-8`,
		table + "b,\x00\n":     "line 4: it holds a zero byte",

		table + strings.Repeat("k", txn.MaxKeyBytes+1) + ",1": "line 4: ",
		inUTF16(binary.LittleEndian, table) + "b":             "line 4: it holds half a character",
		inUTF16(binary.BigEndian, table) + "\xd8\x00\x00a":    "line 4: it holds half a character",

		"key,value,escaped\na,C:\\temp,TRUE\n":   "line 2: bad escape",
		"key,value,escaped\na,1,5\n":             `line 2: "escaped" is "5"`,
		object + `[{"key":"a"}]`:                 "line 2: \"[{",
		object + `{"key":"a"}`:                   `line 2: the object has no "value"`,
		object + `{"key":null,"value":1}`:        "line 2: the key is null",
		object + `{"key":"a","value":12`:         "line 2: the line does not end",
		object + `{"key":"a","value":"1`:         "line 2: bad JSON",
		object + `{"key":"a","value":1}{}`:       "line 2: the line does not end",
		object + `{"key":"a","key":1,"value":1}`: `line 2: the object has "key" twice`,
		object + `{"key":"a","value":"\ud800"}`:  `line 2: \ud800 is half a character`,
	} {
		if _, _, err := readAll(t, strings.NewReader(file), Layout{}); !errors.Is(err, txn.Invalid) || !strings.HasPrefix(txn.Detail(err), want) {
			t.Errorf("%.60q: %v; want %s", file, err, want)
		}
	}
	if _, _, err := readAll(t, strings.NewReader("a;1,5\n"), Layout{NoHeader: true}); err == nil || !strings.Contains(err.Error(), "the separator could be") {
		t.Errorf("two possible separators: %v", err)
	}
}

func TestARowHasABound(t *testing.T) {
	if race.Enabled {
		t.Skip("it reads 64 MiB, which is slow under the race detector")
	}
	for ending, want := range map[string]string{"": "line 2: it is longer than", "\n": "line 2: a quote is not closed"} {
		piece := strings.Repeat("x", 1<<20) + ending
		parts := []io.Reader{strings.NewReader("key,value\na,\"")}
		for range textfile.MaxLineBytes>>20 + 1 {
			parts = append(parts, strings.NewReader(piece))
		}
		parts = append(parts, iotest.ErrReader(errors.New("read past the bound")))
		if _, _, err := readAll(t, io.MultiReader(parts...), Layout{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v; want %s", err, want)
		}
	}
}
