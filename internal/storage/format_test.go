package storage

import (
	"errors"
	"strconv"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs/atomicfs"
)

func TestANewerEngineFormatIsNotDamage(t *testing.T) {
	_, files := newEngines(t)
	tooNew := strconv.FormatUint(uint64(pebble.FormatNewest)+1, 10)
	for _, engine := range []string{logDir, dataDir} {
		for format, newer := range map[string]bool{tooNew: true, "999": true, "x": false} {
			_, err := restart(t, files, func(d *Dir) error {
				marker, current, err := atomicfs.LocateMarker(d.fs, d.join(engine), engineFormatMarker)
				must(t, err)
				if current == "" {
					t.Fatalf("Pebble keeps no marker named %q", engineFormatMarker)
				}
				must(t, marker.Move(format))
				return marker.Close()
			})
			if errors.Is(err, ErrNewerFormat) != newer || IsDamage(err) == newer {
				t.Errorf("with %s in format %s: %v", engine, format, err)
			}
		}
	}
}
