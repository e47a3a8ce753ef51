package outcomes

import (
	"testing"

	"github.com/kvd-db/kvd/internal/codec/codectest"
)

func FuzzRecords(f *testing.F) {
	codectest.Fuzz(f,
		codectest.Seed(f, &Advance{Now: 1, Oldest: 2, Keep: 3}),
		codectest.Seed(f, &Floor{Current: 1, Next: 2, Since: 3}),
	)
}
