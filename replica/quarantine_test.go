package replica

import (
	"errors"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/txn"
)

// Node 1 is the preferred leader, and answers each chunk of its refill. An attempt
// to hand the lead to it would stop the group for a moment, and void its locks.
func TestTheLeadIsNotOfferedToAReplicaThatIsBeingRefilled(t *testing.T) {
	run(t, layout{voters: 3, preferred: true}, func(c *cluster) {
		c.write(c.lead(), 10, txn.ChunkBytes)
		c.stop(1)
		l := c.lead()
		wrong := c.start(1)
		c.await("node 1 to catch up", func() bool { return wrong.appliedIndex() >= l.First() })

		c.hook.Store(new(func(_ *node, point failpoint.Point) {
			if point == failpoint.SnapshotAfterChunk {
				time.Sleep(electionTimeout / 2)
			}
		}))
		c.must(wrong.quarantine(errors.New("the test says so")))
		c.write(l, 1, 0)
		c.await("the refill", func() bool { return wrong.installs.Load() > 0 })
		if l.Err() != nil {
			c.Error("the Lead ended during the refill")
		}
		c.lead(1)
		c.converge()
	})
}
