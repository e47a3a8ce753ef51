package catalog

import (
	"github.com/kvd-db/kvd/internal/invariant"
	"github.com/kvd-db/kvd/txn"
)

// assertRising checks that timestamps rise, whichever leader issues them.
func (c *OracleClient) assertRising(first txn.Timestamp) {
	if invariant.Enabled {
		invariant.Check(first > c.Highest(), "timestamp %d is issued after %d", first, c.Highest())
	}
}
