// Package rowfile reads and writes keys and values as JSON Lines, CSV and TSV.
//
// A cell is literal text, so C:\temp in a file from another program keeps its
// backslash. A row is marked "escaped" if the format cannot carry its bytes, or if
// a spreadsheet would run it as a formula. Only in such a row is \xNN a byte and
// \\ a backslash:
//
//	key,value,escaped
//	dir,C:\temp,
//	sum,\x3d1+1,true
//
// Start with read.go, which hands each line to jsonlines.go or table.go. write.go
// writes all three formats.
package rowfile

import (
	"errors"
	"path/filepath"
	"strings"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/textfile"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

// The names of the columns, and of the members of a JSON object.
const (
	keyName     = "key"
	valueName   = "value"
	escapedName = "escaped"
)

// Format is a kind of file, or empty if that is not known. It is a pflag.Value.
type Format string

// The formats.
const (
	JSONLines Format = "jsonl"
	CSV       Format = "csv"
	TSV       Format = "tsv"
)

func (f *Format) String() string { return string(*f) }

// Type names the flag's value in the help.
func (*Format) Type() string { return "FORMAT" }

// Set parses the name of a format.
func (f *Format) Set(name string) error {
	*f = FormatOf("." + name)
	if *f == "" {
		return errors.New("choose jsonl, csv or tsv")
	}
	return nil
}

// FormatOf returns the format that a file's extension stands for, if any.
func FormatOf(path string) Format {
	switch strings.ToLower(filepath.Ext(path)) {
	case ".jsonl", ".ndjson", ".json":
		return JSONLines
	case ".csv":
		return CSV
	case ".tsv", ".tab":
		return TSV
	default:
		return ""
	}
}

// Row is a key and its value, and the lines of the file that they take up.
type Row struct {
	txn.Pair
	First, Last textfile.LineNumber
}

// record is a row before its escapes are read and its limits checked.
type record struct {
	key, value  string
	escaped     bool
	first, last textfile.LineNumber
}

func (r record) row() (row Row, err error) {
	row = Row{txn.Pair{Key: []byte(r.key), Value: []byte(r.value)}, r.first, r.last}
	if r.escaped {
		if row.Key, err = cli.Unescape(r.key); err == nil {
			row.Value, err = cli.Unescape(r.value)
		}
	}
	if err == nil {
		err = txn.Write{Op: txn.Put, Key: row.Key, Value: row.Value}.Check()
	}
	if err != nil {
		return Row{}, r.first.Errorf("%s", txn.Detail(err))
	}
	return row, nil
}
