package replica

import (
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/rpc"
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

// Node 1 alone has the entry that promotes node 4. The next leader reaches only
// node 4 before it dies, and the three that are left must still elect one of them.
func TestALearnerNeverHasTheOnlyEntryOfATerm(t *testing.T) {
	run(t, layout{voters: 3, learners: 1}, func(c *cluster) {
		c.write(c.lead(), 1, 0)
		time.Sleep(time.Second)
		c.network.isolate(1, true)
		id := serverID(txn.Member{Node: 4})
		c.nodes[1].instance.Load().raft.AddVoter(id, raft.ServerAddress(id), 0, 0)
		c.await("the promotion", func() bool { return len(c.nodes[1].instance.Load().members().Voters) == 4 })

		c.network.drop(func(req rpc.Request) bool { return req.Method == appendMethod.ID && req.To != 4 })
		var second txn.NodeID
		c.await("a second leader", func() bool {
			for _, second = range []txn.NodeID{2, 3} {
				if c.nodes[second].instance.Load().leads() {
					return true
				}
			}
			return false
		})
		time.Sleep(electionTimeout / 2)
		c.stop(second)

		c.network.setInterceptor(nil)
		c.network.isolate(1, false)
		c.write(c.lead(), 1, 0)
		c.converge()
	})
}
