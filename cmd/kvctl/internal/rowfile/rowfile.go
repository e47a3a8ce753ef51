// Package rowfile reads and writes keys and values as JSON Lines, CSV and TSV.
//
// A cell is literal text, so a stranger's C:\temp means just that. A row that a
// format cannot carry as it is, or that a spreadsheet would run, is marked
// "escaped", and only then are \xNN and \\ read as kvctl reads them:
//
//	key,value,escaped
//	dir,C:\temp,
//	sum,\x3d1+1,true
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

// Set refuses what is not a format.
func (f *Format) Set(name string) error {
	if *f = FormatOf("." + name); *f == "" {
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

// record is a row as its file spells it.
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
