// Package simtest ties a simulated cluster to the life of a test.
package simtest

import (
	"testing"
	"testing/synctest"

	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

// Virtual runs fn with a new cluster, in virtual time. The test must not be parallel.
func Virtual(t *testing.T, config sim.Config, fn func(*testing.T, *sim.Cluster)) {
	t.Helper()
	sim.EmptyPools()
	defer sim.EmptyPools()
	synctest.Test(t, func(t *testing.T) { fn(t, Start(t, config)) })
}

// Start returns a cluster that is closed when the test ends.
func Start(t *testing.T, config sim.Config) *sim.Cluster {
	t.Helper()
	c, err := sim.Start(t.Context(), config)
	if err != nil {
		t.Fatalf("seed %d: %v", config.Seed, err)
	}
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
		if t.Failed() {
			t.Logf("seed %d", config.Seed)
		}
	})
	return c
}

// Open returns a DB that is closed when the test ends.
func Open(t *testing.T, c *sim.Cluster, via ...txn.NodeID) *kv.DB {
	t.Helper()
	db, err := c.Open(t.Context(), via...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := db.Close(); err != nil {
			t.Error(err)
		}
	})
	return db
}
