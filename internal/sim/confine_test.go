package sim_test

import (
	"context"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/txn"
)

func TestAConfinedEntryCommitsOnlyIfItReachesAMajority(t *testing.T) {
	for name, reached := range map[string][]txn.NodeID{"nobody": nil, "one follower": {3}} {
		t.Run(name, func(t *testing.T) {
			simtest.Virtual(t, sim.Config{}, func(t *testing.T, c *sim.Cluster) {
				db := simtest.Open(t, c, 1)
				confinement := c.Confine(func(e sim.Entry) ([]txn.NodeID, bool) { return reached, e.Group == 1 })
				defer confinement.Release()
				put := func() error {
					ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
					defer cancel()
					_, err := db.Put(ctx, []byte("k"), []byte("v"))
					return err
				}
				if err := put(); (err == nil) != (reached != nil) {
					t.Errorf("the confined write: %v", err)
				}
				if e := <-confinement.Chosen(); e.Leader != 1 || e.Index == 0 || e.Members {
					t.Errorf("the entry is %+v", e)
				}
				if put() == nil {
					t.Error("a later entry was committed")
				}
			})
		})
	}
}
