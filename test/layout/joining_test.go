package layout

import (
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/wire"
)

func (r *rig) awaitNote(want string) {
	r.Helper()
	r.await("the note "+want, func(s *wire.StatusReply) bool {
		return strings.Contains(strings.Join(health.Of(s).Notes(), "\n"), want)
	})
}

func TestAJoiningNodeIsNotReportedAsDown(t *testing.T) {
	config := cluster(3)
	config.Spares = 1
	run(t, config, func(r *rig) {
		admitted := r.c.PauseAt(failpoint.ControllerAfterJoin, 0)
		r.start(4)
		r.await("node 4 to be admitted", func(s *wire.StatusReply) bool { return len(s.Nodes) == 4 })
		r.c.Node(4).Crash()
		admitted.Release()
		s, err := r.admin.Status(r.ctx)
		r.must(err)
		if report := health.Of(s); len(report.Down) > 0 || strings.Join(report.Notes(), "\n") != "node 4 is joining" {
			r.Fatalf("%v are down, and the notes are %q", report.Down, report.Notes())
		}

		time.Sleep(31 * time.Second)
		r.awaitNote("node 4 has been down")

		r.start(4)
		r.await("node 4 to answer", func(s *wire.StatusReply) bool { return s.Nodes[3].Live })
		time.Sleep(time.Second)
		r.c.Node(4).Crash()
		if s := r.await("node 4 to be silent", func(s *wire.StatusReply) bool { return !s.Nodes[3].Live }); s.Nodes[3].Joining {
			r.Fatal("a node that has answered is still joining")
		}
	})
}
