package embedded_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kvd-db/kvd/embedded"
	"github.com/kvd-db/kvd/kv"
)

func TestADirectoryKeepsItsRaftStore(t *testing.T) {
	for made, other := range map[embedded.RaftStoreKind]embedded.RaftStoreKind{
		embedded.SharedRaftStore: embedded.BoltRaftStore,
		embedded.BoltRaftStore:   embedded.SharedRaftStore,
	} {
		t.Run(string(made), func(t *testing.T) {
			ctx, dir := t.Context(), t.TempDir()
			db := open(t, dir, embedded.RaftStore(made))
			_, err := db.Put(ctx, []byte("alice"), []byte("9"))
			ok(t, err)
			ok(t, db.Close())

			_, err = embedded.Open(ctx, dir, embedded.RaftStore(other))
			if !errors.Is(err, kv.ErrInvalid) || !strings.Contains(err.Error(), string(made)) {
				t.Errorf("opening it as %s gave %v", other, err)
			}
			value, err := open(t, dir).Get(ctx, []byte("alice"))
			if err != nil || string(value) != "9" {
				t.Errorf("without the option, alice is %q, %v", value, err)
			}
		})
	}
}

func TestAnUnknownRaftStoreMakesNoDirectory(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "data")
	if _, err := embedded.Open(t.Context(), dir, embedded.RaftStore("badger")); !errors.Is(err, kv.ErrInvalid) {
		t.Errorf("Open gave %v", err)
	}
	if _, err := os.Stat(dir); err == nil {
		t.Error("the directory was made")
	}
}
