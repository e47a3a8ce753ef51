package storage

import (
	"log/slog"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func openSmall(d *Dir, fresh bool) (*Engines, error) {
	return d.OpenEngines(fresh, Sizes{Cache: 1 << 20, Memtable: 1 << 20}, slog.New(slog.DiscardHandler), func(error) {})
}

// A manifest that is cut short forgets its tables, while the newest write-ahead
// log still holds the latest mark.
func TestAManifestThatLostItsTablesIsDamage(t *testing.T) {
	const manifest = "log/MANIFEST-000001"
	d, err := OpenDir(vfs.NewMem(), "/kvd")
	must(t, err)
	e, err := openSmall(d, true)
	must(t, err)
	older, err := d.read(manifest)
	must(t, err)
	for range 3 {
		must(t, e.Mark())
		must(t, e.Log.Flush())
	}
	must(t, e.Close())
	must(t, d.replace(manifest, older))
	if _, err := openSmall(d, false); err == nil || !strings.Contains(err.Error(), "lost synced writes") {
		t.Fatalf("got %v", err)
	}
}

func TestADeletedMarkThatReturnsIsDamage(t *testing.T) {
	d, err := OpenDir(vfs.NewMem(), "/kvd")
	must(t, err)
	e, err := openSmall(d, true)
	must(t, err)
	must(t, e.Mark())
	must(t, e.Mark())
	must(t, e.Log.Set(markKey(2), nil, nil))
	must(t, e.Close())
	if _, err := openSmall(d, false); err == nil || !strings.Contains(err.Error(), "has a gap") {
		t.Fatalf("got %v", err)
	}
}
