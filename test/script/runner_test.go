package script

import (
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/txn"
)

const (
	// tick is the virtual time that each command takes at least.
	tick = 50 * time.Millisecond
	// A step is waiting if it has not finished after calmGrace or, once a fault
	// may have made it sit through timeouts and elections, after faultGrace.
	calmGrace  = 4 * tick
	faultGrace = 6 * time.Second
)

var actorName = regexp.MustCompile(`^[tousr][0-9]$`)

// runner is the state of one script.
type runner struct {
	t       *testing.T
	ctx     context.Context
	cancel  context.CancelFunc
	cluster *sim.Cluster
	grace   time.Duration
	output  strings.Builder
	running sync.WaitGroup

	clients map[string]*client.Client // by the nodes that they know
	actors  map[string]*actor
	traps   map[string]*sim.Trap
	rules   map[string]*sim.Rule
}

func newRunner(t *testing.T, c *sim.Cluster) *runner {
	r := &runner{
		t: t, cluster: c, grace: calmGrace,
		clients: make(map[string]*client.Client), actors: make(map[string]*actor),
		traps: make(map[string]*sim.Trap), rules: make(map[string]*sim.Rule),
	}
	r.ctx, r.cancel = context.WithCancel(t.Context())
	t.Cleanup(r.disconnect)
	return r
}

func (r *runner) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatalf("%v\nafter:\n%s", err, r.output.String())
	}
}

func (r *runner) print(who, text string) {
	if text != "" {
		fmt.Fprintf(&r.output, "%s: %s\n", who, text)
	}
}

func (r *runner) runBlock(b block) string {
	r.output.Reset()
	for _, c := range b.commands() {
		if actorName.MatchString(c.words[0]) {
			r.step(c)
		} else {
			r.control(c)
			r.runUntilUnblocked()
		}
	}
	for _, name := range slices.Sorted(maps.Keys(r.actors)) {
		r.collect(r.actors[name])
	}
	return r.output.String()
}

// runUntilUnblocked lets the cluster run until no step is blocked, or the grace is over.
func (r *runner) runUntilUnblocked() {
	for start := time.Now(); ; {
		time.Sleep(tick)
		synctest.Wait()
		if time.Since(start) >= r.grace || !slices.ContainsFunc(slices.Collect(maps.Values(r.actors)), (*actor).blocked) {
			return
		}
	}
}

func (r *runner) step(c command) {
	a := r.actor(c)
	r.collect(a)
	if a.blocked() {
		r.t.Fatalf("%s is still waiting, and cannot %v", a.name, c.words[1:])
	}
	do := r.action(a, c)
	ctx, cancel := r.ctx, func() {}
	if within := duration(r.t, c.options["within"]); within > 0 {
		ctx, cancel = context.WithTimeout(r.ctx, within)
	}
	result := make(chan string, 1)
	a.result = result
	r.running.Go(func() {
		defer cancel()
		text, err := do(ctx)
		if err != nil {
			text = describe(err)
		}
		result <- text
	})
	r.runUntilUnblocked()
	r.collect(a)
	if a.blocked() {
		r.print(a.name, "waiting")
	}
}

// collect prints the result of the actor's step, if that has finished.
func (r *runner) collect(a *actor) {
	if len(a.result) > 0 {
		r.print(a.name, <-a.result)
		a.result = nil
	}
}

// describe leaves out an error's text, so that scripts survive its rewording.
func describe(err error) string {
	switch e := txn.AsError(err); {
	case e.Code == txn.Internal:
		return err.Error()
	case e.Code == txn.ConditionFailed:
		return fmt.Sprintf("condition failed on %s", e.Key)
	case e.Cause == txn.CausePrepared:
		return "held for its caller"
	case e.Code == txn.Aborted && e.Cause == txn.CauseChanged:
		return fmt.Sprintf("aborted, since %s changed", e.Key)
	case e.Code == txn.Aborted:
		return "aborted"
	default:
		return e.Code.Error()
	}
}

func (r *runner) node(name string) *sim.Node {
	id, err := strconv.Atoi(strings.TrimPrefix(name, "n"))
	r.must(err)
	return r.cluster.Nodes()[id-1]
}

func (r *runner) client(via string) *client.Client {
	if via == "" {
		via = "n5"
	}
	if r.clients[via] == nil {
		var ids []txn.NodeID
		for name := range strings.SplitSeq(via, ",") {
			ids = append(ids, r.node(name).ID())
		}
		c, err := r.cluster.Client(r.ctx, ids...)
		r.must(err)
		r.clients[via] = c
	}
	return r.clients[via]
}

func (r *runner) disconnect() {
	for _, trap := range r.traps {
		trap.Release()
	}
	for _, rule := range r.rules {
		rule.Release()
	}
	r.cluster.Heal()
	r.cancel()
	r.running.Wait()
	for _, c := range r.clients {
		r.must(c.Close())
	}
}

// finish undoes every fault, and requires a quiet cluster with equal replicas.
func (r *runner) finish() {
	for _, a := range r.actors {
		if a.blocked() {
			r.t.Errorf("%s is still waiting at the end", a.name)
		}
	}
	// A script must not pass because its fault never happened.
	for _, trap := range r.traps {
		_, err := trap.Wait(r.briefly())
		r.must(err)
	}
	for name, rule := range r.rules {
		if len(rule.Messages()) == 0 {
			r.t.Errorf("no %s message was intercepted", name)
		}
	}
	r.disconnect()
	r.must(r.cluster.AwaitQuiet(r.t.Context()))
	r.must(r.cluster.Check(r.t.Context()))
}

func (r *runner) briefly() context.Context {
	ctx, cancel := context.WithTimeout(r.ctx, faultGrace)
	r.t.Cleanup(cancel)
	return ctx
}
