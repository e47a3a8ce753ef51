package script

import (
	"cmp"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/coordinator"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

var (
	groupNames = []string{"shard1", "shard2", "coordinator", "catalog"}
	actions    = map[string]sim.Action{"record": sim.Record, "drop": sim.Drop, "drop-reply": sim.DropReply, "hold": sim.Hold}
	messages   = map[string][]rpc.MethodID{
		"everything":    nil,
		"raft":          {sim.RaftAppend},
		"client-commit": {wire.Commit.ID},
		"shard-commit":  {shard.Commit.ID},
		"prepare":       {shard.Prepare.ID},
		"finish":        {shard.Finish.ID},
		"ask":           {coordinator.Ask.ID},
		"inquire":       {shard.Inquire.ID},
		"protocol": {
			shard.Get.ID, shard.Stage.ID, shard.Seal.ID, shard.Prepare.ID, shard.Finish.ID, shard.Commit.ID, shard.Fence.ID,
			shard.Release.ID, shard.Inquire.ID, coordinator.Commit.ID, coordinator.Ask.ID, coordinator.Fence.ID, coordinator.DecidePrepared.ID,
		},
	}
)

// control runs a command that belongs to no actor.
func (r *runner) control(c command) {
	switch verb, args := c.words[0], c.words[1:]; verb {
	case "cluster":
	case "set":
		var writes []txn.Write
		for key, value := range c.options {
			writes = append(writes, txn.Write{Op: txn.Put, Key: []byte(key), Value: []byte(value)})
		}
		_, err := r.client("").Apply(r.briefly(), writes...)
		r.must(err)
	case "show":
		s, err := r.client("").Snapshot(r.briefly(), 0)
		r.must(err)
		defer s.Close()
		rows, err := list(s.Scan(r.briefly(), txn.Query{}), false)
		r.must(err)
		r.print("store", rows)
	case "order":
		slices.Sort(args)
		slices.SortFunc(args, func(a, b string) int { return cmp.Compare(r.actors[a].timestamp, r.actors[b].timestamp) })
		r.print("order", strings.Join(args, " < "))
	case "load":
		r.load()
	case "sleep":
		time.Sleep(duration(r.t, args[0]))
	case "pause":
		r.traps[args[0]] = r.cluster.PauseAt(failpoint.Point(args[0]), r.group(args[1:]))
	case "resume":
		r.traps[args[0]].Release()
	case "release":
		r.rules[args[0]].Release()
	default:
		r.grace = faultGrace
		r.fault(verb, args, c.options)
	}
}

func (r *runner) fault(verb string, args []string, options map[string]string) {
	switch verb {
	case "record", "drop", "drop-reply", "hold":
		methods, known := messages[args[0]]
		if !known {
			r.t.Fatalf("unknown message %q", args[0])
		}
		times, err := strconv.Atoi(cmp.Or(options["times"], "0"))
		r.must(err)
		r.rules[args[0]] = r.cluster.Intercept(sim.Match{Methods: methods, Group: r.group(args[1:]), Times: times}, actions[verb])
	case "replay":
		for _, m := range r.rules[args[0]].Messages() {
			leader, err := r.cluster.Leader(r.ctx, m.Request.Group)
			r.must(err)
			_, _ = r.cluster.Redeliver(r.briefly(), m, leader) // a refusal is as good as any answer
		}
	case "crash-at":
		r.traps[args[0]] = r.cluster.CrashAt(failpoint.Point(args[0]), r.group(args[1:]))
	case "depose":
		_, err := r.cluster.MoveLeader(r.ctx, r.group(args))
		r.must(err)
	case "heal":
		r.cluster.Heal()
	case "disk":
		r.print("disk", fmt.Sprintf("%s=%d", args[0], r.countOnDisk(args[0])))
	case "crash", "wipe", "strand", "start", "start-alone":
		for _, name := range args {
			r.nodeFault(verb, r.node(name))
		}
	default:
		r.t.Fatalf("unknown command %q", verb)
	}
}

func (r *runner) nodeFault(verb string, n *sim.Node) {
	switch verb {
	case "crash":
		n.Crash()
	case "wipe":
		n.Wipe()
	case "strand":
		time.Sleep(time.Second) // for heartbeats to echo
		n.Strand()
	case "start":
		r.must(n.Start(r.ctx))
	case "start-alone":
		r.must(n.StartWithoutJoining(r.ctx))
	}
}

func (r *runner) group(args []string) txn.GroupID {
	if len(args) == 0 {
		return 0
	}
	i := slices.Index(groupNames, args[0])
	if i < 0 {
		r.t.Fatalf("unknown group %q", args[0])
	}
	return txn.GroupID(i + 1)
}

func (r *runner) load() {
	quiet := true
	status, err := r.cluster.Status(r.ctx)
	r.must(err)
	for i, g := range sim.Groups(status) {
		if g.Load != (wire.Load{}) {
			quiet = false
			r.print(groupNames[i], fmt.Sprintf("locks=%d in-doubt=%d", g.Load.Locks, g.Load.InDoubt))
		}
	}
	if quiet {
		r.print("load", "none")
	}
}

func (r *runner) spans(what string) (spans []storage.Span) {
	if what == "versions" {
		return []storage.Span{mvcc.Span(txn.Range{})}
	}
	kind, known := map[string]storage.Kind{"staged": storage.Staged, "outcomes": storage.Outcome, "pending": storage.Pending}[what]
	if !known {
		r.t.Fatalf("unknown record %q", what)
	}
	for group := range r.cluster.Catalog() {
		spans = append(spans, storage.KindSpan(group+1, kind))
	}
	return spans
}

// countOnDisk stops n3, which has a replica of both shards and of the
// coordinator, counts records in its files, and starts it again.
func (r *runner) countOnDisk(what string) (count int) {
	n := r.node("n3")
	time.Sleep(time.Second) // for followers to hear what is committed
	r.must(n.Stop(r.ctx))
	dir, err := storage.OpenDir(n.Files(), sim.Dir)
	r.must(err)
	engines, err := dir.OpenEngines(false, storage.Sizes{Cache: 4 << 20, Memtable: 1 << 20}, slog.New(slog.DiscardHandler), func(err error) { r.t.Error(err) })
	r.must(err)
	for _, span := range r.spans(what) {
		r.must(storage.Iterate(engines.Data, span, func(it *pebble.Iterator) error {
			for ok := it.First(); ok; ok = it.Next() {
				count++
			}
			return nil
		}))
	}
	r.must(engines.Close())
	r.must(dir.Close())
	r.must(n.Start(r.ctx))
	return count
}
