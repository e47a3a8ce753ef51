package storage

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const testPath = "/var/kvd"

type testIdentity struct {
	Name string `json:"name"`
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expectError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v, want an error saying %q", err, want)
	}
}

func newDir(t testing.TB) (*Dir, *vfs.MemFS) {
	files := vfs.NewCrashableMem()
	d, err := OpenDir(files, testPath)
	must(t, err)
	must(t, WriteIdentity(d, &testIdentity{"alice"}))
	return d, files
}

func powerCut(files *vfs.MemFS) *vfs.MemFS { return files.CrashClone(vfs.CrashCloneCfg{}) }

func TestADirectoryHasOneUser(t *testing.T) {
	path := t.TempDir()
	d, err := OpenDir(vfs.Default, path)
	must(t, err)
	_, err = OpenDir(vfs.Default, path)
	expectError(t, err, "in use by another kvd")
	must(t, d.Close())
	d, err = OpenDir(vfs.Default, path)
	must(t, err)
	must(t, d.Close())
}

func TestTheIdentitySurvivesAPowerCut(t *testing.T) {
	d, files := newDir(t)
	must(t, WriteIdentity(d, &testIdentity{"<bob>"}))
	d, err := OpenDir(powerCut(files), testPath)
	must(t, err)
	if identity, err := ReadIdentity[testIdentity](d); identity == nil || identity.Name != "<bob>" {
		t.Fatalf("got %+v, %v", identity, err)
	}
}

func TestAnUnusableDirectoryIsRefusedUntouched(t *testing.T) {
	d, _ := newDir(t)
	good, err := d.read(identityFile)
	must(t, err)
	for name, c := range map[string]struct {
		file string
		text []byte
		want string
	}{
		"newer format":    {identityFile, []byte(`{"format":3,"checksum":"of another kind"}`), "has format 3, and this kvd knows formats up to 2"},
		"changed":         {identityFile, bytes.Replace(good, []byte("alice"), []byte("alicf"), 1), "is damaged"},
		"changed format":  {identityFile, bytes.Replace(good, []byte(`"format":1`), []byte(`"format":2`), 1), "is damaged"},
		"cut short":       {identityFile, good[:len(good)/2], "is damaged"},
		"empty":           {identityFile, nil, "is damaged"},
		"somebody's data": {dataDir, []byte("precious"), "not a kvd data directory"},
	} {
		t.Run(name, func(t *testing.T) {
			other := &Dir{fs: vfs.NewMem(), path: testPath}
			must(t, other.create(testPath))
			must(t, other.replace(c.file, c.text))
			_, err := OpenDir(other.fs, testPath)
			expectError(t, err, c.want)
			if names, _ := other.fs.List(testPath); !slices.Equal(names, []string{c.file}) {
				t.Fatalf("the directory now holds %v", names)
			}
		})
	}
}

func FuzzIdentity(f *testing.F) {
	d, _ := newDir(f)
	good, err := d.read(identityFile)
	must(f, err)
	for _, seed := range []string{string(good), `{"format":2}`, `{"format":1}`, "null", ""} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		must(t, d.replace(identityFile, bytes.Clone(text)))
		// Neither would pass the directory off as new, and a new one is cleared.
		if identity, err := ReadIdentity[testIdentity](d); (identity == nil) == (err == nil) {
			t.Fatalf("%q gave %+v, %v", text, identity, err)
		}
	})
}
