package cli_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// saved writes text to a new file, and returns the file's path.
func saved(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestImportAndExport(t *testing.T) {
	t.Parallel()
	_, u := launch(t, 3)
	// Each key comes again within a batch and in later ones, on both shards.
	var file strings.Builder
	file.WriteString("Key;Value\r\n")
	for i := range 1200 {
		fmt.Fprintf(&file, "%c;%s\r\n", "az"[i%2], strings.Repeat("v", 1200-i))
	}
	file.WriteString("dir;C:\\temp\r\nsum;=1+1\r\n")
	if got := u.kvctl("import", saved(t, "in.csv", file.String())).finishes(); got != "imported 1202 rows\n" {
		t.Fatal(got)
	}
	at := strings.TrimPrefix(u.kvctl("put", `\x00\xff`, `\x0d\x0a"`).ok(), "committed ")
	const rows = "\\x00\\xff\t\\x0d\\x0a\"\na\tvv\ndir\tC:\\\\temp\nsum\t=1+1\nz\tv\n"
	u.kvctl("scan").prints(rows)

	for _, format := range []string{"jsonl", "csv", "tsv"} {
		path := saved(t, "out."+format, "old")
		u.kvctl("del", "--all").ok()
		if got := u.kvctl("export", path, "--at", at).finishes(); got != "exported 5 rows as of "+at+"\n" {
			t.Fatal(got)
		}
		u.kvctl("import", path).finishes()
		u.kvctl("scan").prints(rows)
	}
	if got := u.kvctl("export", "--format", "csv", "--from", "d", "--to", "z").finishes(); got != "key,value,escaped\ndir,C:\\temp,\nsum,\\x3d1+1,true\n" {
		t.Fatal(got)
	}

	// A file is checked first. A pipe is applied up to its bad line.
	const bad = "key,value\nnew1,1\nnew2,2\nnew3\nnew4,4\n"
	u.kvctl("import", saved(t, "bad.csv", bad)).fails(2, "line 4", "Nothing was applied")
	u.kvctl("scan", "--prefix", "new").prints("")
	u.piping(strings.NewReader(bad)).kvctl("import", "-").fails(2, "line 4", "Applied: lines 2 to 3 (2 rows)", "--from-line 4")
	u.kvctl("del", "new1").ok()
	u.piping(strings.NewReader(strings.Replace(bad, "new3", "new3,3", 1))).kvctl("import", "-", "--from-line", "4").finishes()
	u.kvctl("scan", "--prefix", "new").prints("new2\t2\nnew3\t3\nnew4\t4\n")

	id := strings.Fields(u.script("begin\nput z 2\nprepare\n").finishes())[0]
	kept := saved(t, "kept.csv", "old")
	u.kvctl("export", kept).fails(4, id, "prepared")
	left, err := filepath.Glob(filepath.Join(filepath.Dir(kept), "*"))
	check(t, err)
	if text, err := os.ReadFile(kept); string(text) != "old" || len(left) != 1 {
		t.Fatalf("a failed export left %q, with %q (%v)", left, text, err)
	}
	u.kvctl("import", kept, "--txn", id).fails(2, "inside a transaction")
}
