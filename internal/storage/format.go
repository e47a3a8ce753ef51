package storage

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs/atomicfs"
)

// ErrNewerFormat is wrapped by every error about stored data that only a later
// build can read. Such data is not damaged, and must never be set aside.
var ErrNewerFormat = errors.New("use a newer kvd")

// engineFormatMarker names the marker file in which Pebble records its format.
const engineFormatMarker = "format-version"

// checkEngineFormats refuses an engine whose format this build's Pebble does not
// know. Pebble would refuse it too, but with an error that only its text tells
// from damage. A marker that is missing or unreadable is left for Pebble to report.
func (d *Dir) checkEngineFormats() error {
	for _, engine := range []string{logDir, dataDir} {
		marker, err := atomicfs.ReadMarker(d.fs, d.join(engine), engineFormatMarker)
		if err != nil {
			continue
		}
		format, err := strconv.ParseUint(marker, 10, 64)
		if err == nil && pebble.FormatMajorVersion(format) > pebble.FormatNewest {
			return fmt.Errorf("the store in %s has Pebble's format %d, and this kvd knows formats up to %d; %w",
				d.join(engine), format, uint64(pebble.FormatNewest), ErrNewerFormat)
		}
	}
	return nil
}
