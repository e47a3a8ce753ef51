package replica

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/storage"
)

func TestAGroupOnBoltOutlastsRestartsCutsAndSnapshots(t *testing.T) {
	run(t, layout{voters: 3, cutting: true, bolt: true}, func(c *cluster) {
		l := c.leaveBehind()
		c.expectInstalls(c.start(3), 1)
		c.write(l, 5, 0)
		for _, id := range c.ids() {
			c.stop(id)
		}
		for _, id := range c.ids() {
			c.start(id)
		}
		c.write(c.lead(), 5, 0)
		c.converge()
	})
}

func TestADivergentLogOnBoltIsDropped(t *testing.T) {
	run(t, layout{voters: 3, cutting: true, bolt: true}, (*cluster).replaceDivergentLog)
}

func TestAChangedEntryOnBoltIsDamage(t *testing.T) {
	run(t, layout{voters: 1, bolt: true}, func(c *cluster) {
		c.write(c.lead(), 3, 100)
		c.stop(1)
		path := filepath.Join(c.paths[1], "bolt", "1.db")
		contents, err := os.ReadFile(path)
		c.must(err)
		c.must(os.WriteFile(path, bytes.ReplaceAll(contents, []byte("1.xxx"), []byte("1.xyx")), 0o600))

		n := c.open(1, false)
		c.expectNoStart(n, "its Raft log is unreadable")
		if err := *n.failure.Load(); !storage.IsDamage(err) || strings.Contains(err.Error(), "xxx") {
			c.Errorf("%q is not damage, or quotes the entry", err)
		}
		c.expectFailure(n, "fails its checksum")
	})
}

func TestErasingAReplicaOnBoltRemovesItsFile(t *testing.T) {
	run(t, layout{voters: 1, bolt: true}, func(c *cluster) {
		c.write(c.lead(), 3, 0)
		c.must(c.nodes[1].host.Erase(testGroup))
		files, err := os.ReadDir(filepath.Join(c.paths[1], "bolt"))
		c.must(err)
		c.stop(1)
		stored, err := c.open(1, false).host.Stored()
		c.must(err)
		if len(files) > 0 || len(stored) > 0 {
			c.Fatalf("the files %v and the replicas %v remain", files, stored)
		}
	})
}

func TestAStalledBoltFileLosesTheLeadWhileOtherFilesAreWritten(t *testing.T) {
	run(t, layout{voters: 3, bolt: true}, func(c *cluster) {
		old, n := c.lead(), c.nodes[1]
		stuck := make(chan error)
		go func() { _ = n.store.durable.(*boltStore).track(func() error { return <-stuck }) }()
		for range 2 * stallTicks {
			c.must(n.host.disk.track(func() error { return nil }))
			time.Sleep(tickPeriod)
		}
		ended, fit := old.Err() != nil, n.host.Fit()
		close(stuck)
		if !ended || !fit {
			c.Fatalf("the Lead has ended: %t; the node is fit to lead other groups: %t", ended, fit)
		}
		c.write(c.lead(2, 3), 1, 0)
		c.converge()
	})
}
