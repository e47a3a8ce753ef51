package embedded_test

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/embedded"
)

func removeMatching(pattern string) func(dir string) error {
	return func(dir string) error {
		names, err := filepath.Glob(filepath.Join(dir, pattern))
		for _, name := range names {
			err = errors.Join(err, os.RemoveAll(name))
		}
		return err
	}
}

// sizesUnder returns the size of everything under dir, which need not exist.
func sizesUnder(dir string) map[string]int64 {
	sizes := make(map[string]int64)
	_ = filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			sizes[path] = info.Size()
		}
		return nil
	})
	return sizes
}

func TestAStoreStopsWhenItsFilesAreTakenAway(t *testing.T) {
	rename := func(dir string) error { return os.Rename(dir, dir+".old") }
	for name, accident := range map[string]struct {
		happen func(dir string) error
		// foreign says that nothing at the path is the store's any more.
		foreign bool
	}{
		"removed": {os.RemoveAll, true},
		"renamed": {rename, true},
		"emptied": {removeMatching("*"), true},
		"replaced by a copy": {func(dir string) error {
			if err := rename(dir); err != nil {
				return err
			}
			return os.CopyFS(dir, os.DirFS(dir+".old"))
		}, true},
		"the log engine removed":  {removeMatching("log"), false},
		"the log files removed":   {removeMatching("log/*.log"), false},
		"the data engine removed": {removeMatching("data"), false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := filepath.Join(t.TempDir(), "store")
			db, err := embedded.Open(t.Context(), dir)
			ok(t, err)
			defer func() { _ = db.Close() }()
			put := func() error {
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				defer cancel()
				_, err := db.Put(ctx, []byte("k"), []byte("v"))
				return err
			}
			ok(t, putBoth(t.Context(), db, "k"))
			// A file that the store writes or renames meanwhile can trip the accident up.
			if err := accident.happen(dir); err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrExist) {
				t.Fatal(err)
			}
			left := sizesUnder(dir)
			for began := time.Now(); ; time.Sleep(20 * time.Millisecond) {
				err := put()
				if err != nil && strings.Contains(err.Error(), "removed, renamed or replaced") {
					break
				}
				if time.Since(began) > 10*time.Second {
					t.Fatalf("a put still returns %v", err)
				}
			}
			_ = db.Close()
			if now := sizesUnder(dir); accident.foreign && !maps.Equal(now, left) {
				t.Errorf("the store changed %v into %v", left, now)
			}
		})
	}
}
