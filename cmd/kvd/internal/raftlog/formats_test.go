package raftlog

import (
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/embedded"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

const root = "../../../.."

func releasedDirectories(t testing.TB) []string {
	paths, err := filepath.Glob(root + "/test/compat/testdata/*/directory.zip")
	if len(paths) == 0 {
		t.Fatalf("there are no fixtures: %v", err)
	}
	return paths
}

func TestReleasedDirectoriesAreAsThePageSays(t *testing.T) {
	for _, path := range releasedDirectories(t) {
		dir := unzip(t, path)
		must(t, Print(new(strings.Builder), dir, nil))
		c := newCensus(t)
		c.readDirectory(dir)
		if !c.met["command shard p"] || !c.met["data shard p"] {
			t.Errorf("%s has only %v", path, c.met)
		}
	}
}

// The census fails on what the page lacks. This test also fails on a kind of record or
// a command that is on the page and that the workload has not made.
func TestNewDirectoriesHoldWhatThePageSaysAndNoMore(t *testing.T) {
	images := t.TempDir()
	config := sim.Config{
		Nodes: 3, Spares: 1, History: time.Second,
		Init:   wire.InitRequest{SplitAt: [][]byte{[]byte("n")}},
		Tuning: node.Tuning{SnapshotBytes: 1 << 30, KeepOutcomes: 10 * time.Second},
	}
	simtest.Virtual(t, config, func(t *testing.T, c *sim.Cluster) {
		admin, err := c.Client(t.Context())
		must(t, err)
		defer func() { _ = admin.Close() }()
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
		defer cancel()
		w := &workload{t: t, ctx: ctx, c: c, db: simtest.Open(t, c, 3), admin: admin, images: images}
		w.run()
	})
	writeBoltDirectory(t, filepath.Join(images, "bolt"))

	c := newCensus(t)
	var printed strings.Builder
	dirs, err := filepath.Glob(filepath.Join(images, "*"))
	must(t, err)
	for _, dir := range dirs {
		must(t, Print(&printed, dir, nil))
		c.readDirectory(dir)
	}

	documented := documentedRecords(t)
	for _, name := range slices.Sorted(maps.Keys(c.met)) {
		if !slices.Contains(documented, name) {
			t.Errorf("the page does not have %q", name)
		}
	}
	for _, name := range documented {
		if !c.met[name] {
			t.Errorf("no directory has %q", name)
		}
	}
	for _, phrase := range []string{
		"  PREPARE ", "  COMMIT ", "  ABORT ", "  HELD ", "  DECIDE ", "  FINISH ", "  DONE ", " one-phase", "cause=condition",
		"a piece of a large commit", "  SPLIT ", "MERGE expect", "MERGE freeze", "MERGE absorb", "MERGE retire", "  prepared ",
		"4=learner", "4=voter", "  PLACEMENT ", "  HASH ", "is moving from nodes", "is splitting at", "retired by a merge",
	} {
		if !strings.Contains(printed.String(), phrase) {
			t.Errorf("nothing was printed with %q", phrase)
		}
	}
}

// documentedRecords reads the tables of the page, and names each row as a census does.
func documentedRecords(t *testing.T) []string {
	page, err := os.ReadFile(root + "/docs/formats.md")
	must(t, err)
	rows := func(header string) (rows [][]string) {
		_, table, found := strings.Cut(string(page), header+"\n")
		if !found {
			t.Fatalf("the page has no table with the header %s", header)
		}
		table, _, _ = strings.Cut(table, "\n\n")
		for _, line := range strings.Split(table, "\n")[1:] {
			cells := strings.Split(line, "|")[1:]
			for i := range cells {
				cells[i] = strings.Trim(cells[i], " `")
			}
			rows = append(rows, cells)
		}
		return rows
	}
	names := []string{"PEERS", "type 0", "type 1", "type 5", "tag 0", "tag 1"}
	for _, row := range rows("| Kind | Suffix | Value |") {
		names = append(names, "log "+row[0])
	}
	for _, row := range rows("| Bucket | Key | Value |") {
		names = append(names, "bolt "+row[0])
	}
	for _, row := range rows("| Kind | Suffix | Group | Value |") {
		for r := range strings.SplitSeq(strings.Replace(row[2], "all", "shard, coordinator, catalog", 1), ", ") {
			names = append(names, "data "+r+" "+row[0])
		}
	}
	for _, row := range rows("| Group | Key | Command | Content |") {
		names = append(names, "command "+row[0]+" "+row[1])
	}
	return names
}

func writeBoltDirectory(t *testing.T, path string) {
	dir, err := storage.OpenDirWith(vfs.Default, path, storage.BoltRaftStore)
	must(t, err)
	must(t, storage.WriteIdentity[struct{}](dir, nil))
	must(t, dir.Close())
	db, err := embedded.Open(t.Context(), path)
	must(t, err)
	defer func() { must(t, db.Close()) }()
	tx, err := db.Begin(t.Context())
	must(t, err)
	must(t, tx.Put([]byte("alice"), []byte("1")))
	must(t, tx.Prepare(t.Context()))
	_, err = db.CommitPrepared(t.Context(), tx.ID())
	must(t, err)
}

// workload makes a cluster store every kind of record. Shard 1 has the keys below "n"
// and is led by node 1, shard 2 is led by node 2, and the coordinator by node 3.
type workload struct {
	t     *testing.T
	ctx   context.Context
	c     *sim.Cluster
	db    *kv.DB
	admin *client.Client
	// images receives copies of nodes' directories, since many records are short-lived.
	images string
	taken  int
}

func (w *workload) run() {
	w.commit(w.begin("alice"))
	w.commit(w.begin("alice", "mid\x00\xff", "zoe"))
	w.refuse()
	w.discard()
	time.Sleep(time.Minute) // Horizons and floors rise.

	deleting := w.begin("zoe")
	must(w.t, deleting.Delete([]byte("alice")))
	must(w.t, deleting.DeleteRange(kv.Prefix([]byte("mid"))))
	w.commit(deleting)
	w.commitLarge()
	w.reshape()
	w.move()
	w.quarantine()
}

func (w *workload) begin(keys ...string) *kv.Tx {
	tx, err := w.db.Begin(w.ctx)
	must(w.t, err)
	for _, key := range keys {
		must(w.t, tx.Put([]byte(key), []byte("value")))
	}
	return tx
}

func (w *workload) commit(tx *kv.Tx) {
	w.t.Helper()
	_, err := tx.Commit(w.ctx)
	must(w.t, err)
}

// takeImage stops a node, which flushes its data engine, and copies its directory.
func (w *workload) takeImage(id txn.NodeID) {
	n := w.c.Node(id)
	must(w.t, n.Stop(w.ctx))
	w.taken++
	copyOut(w.t, n.Files(), sim.Dir, filepath.Join(w.images, fmt.Sprint(w.taken)))
	must(w.t, n.Start(w.ctx))
}

// refuse leaves shard 1 in doubt without a coordinator, so that it asks shard 2,
// which has not voted.
func (w *workload) refuse() {
	var unprepared, unreachable, untold *sim.Rule
	sealed := w.c.At(failpoint.CoordinatorBeforePrepare, 0, func(sim.Hit) {
		unprepared = w.c.Intercept(sim.Match{From: 3, Group: 2}, sim.Drop)
	})
	prepared := w.c.At(failpoint.ShardAfterPrepare, 1, func(sim.Hit) {
		unreachable = w.c.Intercept(sim.Match{Group: w.c.Coordinator()}, sim.Drop)
		untold = w.c.Intercept(sim.Match{From: 3, Group: 1}, sim.Drop)
	})
	refused := w.c.At(failpoint.ShardAfterRefuse, 2, func(sim.Hit) {})
	tx := w.begin("alice", "zoe")
	ended := make(chan error, 1)
	go func() {
		_, err := tx.Commit(w.ctx)
		ended <- err
	}()
	for _, trap := range []*sim.Trap{sealed, prepared, refused} {
		_, err := trap.Wait(w.ctx)
		must(w.t, err)
	}
	for _, rule := range []*sim.Rule{unprepared, unreachable, untold} {
		rule.Release()
	}
	if <-ended == nil {
		w.t.Fatal("the refused transaction has committed")
	}
	must(w.t, w.c.AwaitSpread(w.ctx))
}

// discard fails a transaction after it has staged its first chunks.
func (w *workload) discard() {
	tx := w.begin()
	for _, key := range []string{"big1", "big2", "big3"} {
		must(w.t, tx.Put([]byte(key), make([]byte, 400<<10)))
	}
	must(w.t, tx.Add([]byte("credit"), -1, kv.Min(0)))
	if _, err := tx.Commit(w.ctx); err == nil {
		w.t.Fatal("the overdraft has committed")
	}
}

func (w *workload) commitLarge() {
	tx := w.begin("zoe")
	for i := range 300 {
		must(w.t, tx.Put(fmt.Appendf(nil, "large%08000d", i), nil))
	}
	must(w.t, tx.Prepare(w.ctx))
	w.takeImage(1)
	_, err := w.db.CommitPrepared(w.ctx, tx.ID())
	must(w.t, err)
	must(w.t, w.c.AwaitSpread(w.ctx))
	must(w.t, w.c.AwaitQuiet(w.ctx))
}

// reshape splits and merges shard 2 while it has a fence and a prepared transaction to hand off.
func (w *workload) reshape() {
	must(w.t, w.db.AbortPrepared(w.ctx, w.begin().ID()))
	tx := w.begin("alice", "zoe")
	must(w.t, tx.Prepare(w.ctx))
	must(w.t, w.admin.Split(w.ctx, []byte("t")))

	frozen := w.c.PauseAt(failpoint.ControllerAfterFreeze, 0)
	merged := make(chan error, 1)
	go func() { merged <- w.admin.Merge(w.ctx, []byte("t")) }()
	hit, err := frozen.Wait(w.ctx)
	must(w.t, err)
	time.Sleep(time.Second)
	w.takeImage(hit.Node%3 + 1)
	frozen.Release()
	must(w.t, <-merged)
	must(w.t, w.db.AbortPrepared(w.ctx, tx.ID()))
}

func (w *workload) move() {
	must(w.t, w.c.Node(4).Start(w.ctx))
	time.Sleep(10 * time.Second) // The node joins.
	for _, group := range []txn.GroupID{2, w.c.Coordinator(), w.c.Catalog()} {
		must(w.t, w.admin.Move(w.ctx, wire.MoveRequest{Group: group, From: 1, To: 4}))
	}
	w.commit(w.begin("alice", "zoe"))
	w.takeImage(4)
}

// quarantine tells node 3 that its replica of shard 1 is wrong, and withholds the
// snapshot that would refill it.
func (w *workload) quarantine() {
	const snapshotOffer = 53
	shardOn := func(node txn.NodeID) rpc.Caller {
		return rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
			req.Cluster = w.admin.Cluster()
			req.From = node
			req.Group = 1
			return w.c.Redeliver(ctx, sim.Message{From: node, Request: req}, node)
		})
	}
	w.c.Intercept(sim.Match{Methods: []rpc.MethodID{snapshotOffer}, Group: 1}, sim.Drop)
	leader, err := w.c.Leader(w.ctx, 1, 3)
	must(w.t, err)
	index, err := replica.Checkpoint(w.ctx, shardOn(leader))
	must(w.t, err)
	_, err = replica.Hash(w.ctx, shardOn(3), index)
	must(w.t, err)
	must(w.t, replica.Outvote(w.ctx, shardOn(3), index, []byte("another hash")))
	w.takeImage(3)
	w.takeImage(2)
}
