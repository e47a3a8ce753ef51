package lineage

import (
	"testing"

	"github.com/kvd-db/kvd/internal/codec/codectest"
)

func FuzzAnnouncement(f *testing.F) {
	codectest.Fuzz(f, codectest.Seed(f, &announcement{Checked: position{1, 2, 3}, Now: position{4, 5, 6}}))
}
