package replica

import (
	"testing"

	"github.com/kvd-db/kvd/txn"
)

func (c *cluster) place(order txn.Version, voters ...txn.NodeID) {
	c.Helper()
	c.await("the members to change", func() bool {
		l := c.lead()
		progress, err := Reconfigure.Call(c.Context(), l.instance.peer(l.replica.self.Node), &Placement{Order: order, Voters: founders(voters)})
		return err == nil && progress.Done
	})
}

// Node 3 knows node 4 only as a learner, and the two are all that is left.
func TestAVoterThatMissedAChangeElectsTheNewcomer(t *testing.T) {
	run(t, layout{voters: 3, learners: 1}, func(c *cluster) {
		c.write(c.lead(), 1, 0)
		c.stop(3)
		c.place(2, 2, 3, 4)
		c.stop(1)
		c.write(c.lead(2, 4), 1, 0)
		c.stop(2)
		c.start(3)
		c.write(c.lead(4), 1, 0)
		c.converge()
	})
}
