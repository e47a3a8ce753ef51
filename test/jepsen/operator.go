package jepsen

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/test/jepsen/history"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/test/jepsen/report"
	"github.com/kvd-db/kvd/test/jepsen/workload"
	"github.com/kvd-db/kvd/txn"
)

// The faults that change the layout.
const (
	Split     nemesis.Kind = "split"
	Merge     nemesis.Kind = "merge"
	Move      nemesis.Kind = "move"
	Join      nemesis.Kind = "join"
	Drain     nemesis.Kind = "drain"
	Remove    nemesis.Kind = "remove"
	Wipe      nemesis.Kind = "wipe"
	Lose      nemesis.Kind = "lose"
	Readdress nemesis.Kind = "readdress"
	// Rewind and Copy start a node from an image of a data directory.
	Rewind nemesis.Kind = "rewind"
	Copy   nemesis.Kind = "copy"
	// Chain makes several changes to one shard in a row, with crashes inside them.
	Chain nemesis.Kind = "chain"
	// Failpoint kills a node at a step of another change.
	Failpoint nemesis.Kind = "failpoint"
	// PartialEntry kills a leader when an entry has reached only some of its
	// group. It needs a Simulation.
	PartialEntry nemesis.Kind = "partial-entry"
)

func layoutKinds() []nemesis.Kind {
	return []nemesis.Kind{Split, Merge, Move, Join, Drain, Remove, Wipe, Lose, Readdress, Rewind, Copy, Chain, Failpoint}
}

func operatorKinds() []nemesis.Kind { return append(layoutKinds(), PartialEntry) }

// ProcessKinds returns the faults that Processes offers.
func ProcessKinds() []nemesis.Kind { return append(nemesis.Kinds(), layoutKinds()...) }

// SimulatedKinds returns the faults that a Simulation offers.
func SimulatedKinds() []nemesis.Kind { return append(nemesis.SimulatedKinds(), operatorKinds()...) }

const (
	// changeTime bounds one change, which may have to outlast many faults.
	changeTime = 3 * time.Minute
	// requestTime is how long one node is waited for, which may be cut off.
	requestTime = 5 * time.Second
)

// errNotNow ends a change that was refused, or had nothing to act on.
var errNotNow = errors.New("the change cannot be made now")

// operator changes the layout, in lanes that wait neither for each other nor
// for the nemesis:
//
//	shards   [split] [merge]   [merge] [split]  [split]
//	nodes    [-- wipe --] [move] [---- drain ----]
//	chains   [merge, move x]  [split x, split, move]
//	traps       x           x            x
//	compare        =         =         =         =
type operator struct {
	config    Config
	fleet     *fleet
	clients   *clients
	workloads []*workload.Workload
	recorder  *history.Recorder

	// chained is signalled at the end of each chain.
	chained                     chan struct{}
	comparisons, livenessChecks atomic.Int64

	mu sync.Mutex
	// version is the latest layout seen. A status with an earlier version is ignored.
	version   txn.Version
	completed map[nemesis.Kind]int
}

type change func(context.Context, *rand.Rand) error

// run makes changes until over is closed and each required kind has been
// completed. It leaves every machine in service.
func (o *operator) run(ctx context.Context, over <-chan struct{}) error {
	ctx, abandon := context.WithCancelCause(ctx)
	defer abandon(nil)
	start := func(group *sync.WaitGroup, stream uint64, run func(*rand.Rand) error) {
		group.Go(func() {
			if err := run(rand.New(rand.NewPCG(o.config.Seed, stream))); err != nil {
				abandon(err)
			}
		})
	}
	var changing, watching sync.WaitGroup
	for stream, changes := range map[uint64]map[nemesis.Kind]change{
		reshapeStream: {Split: o.splitSome, Merge: o.mergeSome},
		memberStream: {
			Move: o.move, Join: o.joinSome, Drain: o.drainSome, Remove: o.removeSome, Wipe: o.wipe,
			Lose: o.loseSome, Readdress: o.readdress, Rewind: o.rewind, Copy: o.copyNode,
		},
		chainStream: {Chain: func(ctx context.Context, random *rand.Rand) error { return o.chain(ctx, random, over) }},
	} {
		start(&changing, stream, func(random *rand.Rand) error {
			if stream == memberStream && slices.Contains(o.config.Faults, Chain) {
				// A chain can move a replica only if some node has none.
				if err := o.fillSoon(ctx); err != nil {
					return err
				}
			}
			return o.lane(ctx, changes, random, over)
		})
	}
	going, stop := context.WithCancel(ctx)
	start(&watching, trapStream, func(random *rand.Rand) error { return o.trap(ctx, going, random) })
	start(&watching, compareStream, func(random *rand.Rand) error { return o.keepComparing(going, random) })
	<-over
	if o.config.EveryFault {
		changing.Wait() // a trap may have yet to be reached
	}
	stop()
	changing.Wait()
	watching.Wait()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return o.fillSoon(ctx)
}

func (o *operator) fillSoon(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, changeTime)
	defer cancel()
	return o.fill(ctx)
}

// required returns the changes that must be completed at least once. Some depend
// on luck, or on others: a merge needs two shards, and a trap must be reached.
func (o *operator) required() []nemesis.Kind {
	if !o.config.EveryFault {
		return nil
	}
	has := func(kind nemesis.Kind) bool { return slices.Contains(o.config.Faults, kind) }
	return slices.DeleteFunc(o.config.changes(), func(k nemesis.Kind) bool {
		return k == PartialEntry || k == Merge && !has(Split) || k == Failpoint && !has(Split)
	})
}

// lane deals changes from a shuffled deck. Once the run is over, it goes on for
// a while with the required ones that have never been completed.
func (o *operator) lane(ctx context.Context, changes map[nemesis.Kind]change, random *rand.Rand, over <-chan struct{}) error {
	elsewhere := func(k nemesis.Kind) bool { return changes[k] == nil }
	kinds := slices.DeleteFunc(o.config.changes(), elsewhere)
	required := slices.DeleteFunc(o.required(), elsewhere)
	var ended time.Time
	for len(kinds) > 0 {
		random.Shuffle(len(kinds), func(i, k int) { kinds[i], kinds[k] = kinds[k], kinds[i] })
		for _, kind := range kinds {
			select {
			case <-over:
				if ended.IsZero() {
					ended = time.Now()
				}
				if o.lacks(required...) == nil || time.Since(ended) > changeTime {
					return nil
				}
			default:
			}
			if !ended.IsZero() && o.lacks(kind) == nil && kind != Split {
				continue // but a merge may need another split first
			}
			if !tasks.Sleep(ctx, 100*time.Millisecond+upTo(random, min(o.config.Duration/20, 3*time.Second))) {
				return nil
			}
			if err := o.catchUp(ctx); err != nil {
				return err
			}
			limited, cancel := context.WithTimeout(ctx, changeTime)
			err := changes[kind](limited, random)
			cancel()
			if err != nil && !errors.Is(err, errNotNow) {
				return err
			}
		}
	}
	return nil
}

// record shows a change among the faults, and counts it if it is completed.
func (o *operator) record(kind nemesis.Kind, detail string, do func() error) error {
	endFault := o.recorder.BeginFault(string(kind), detail)
	defer endFault()
	if err := do(); err != nil {
		return fmt.Errorf("%s (%s): %w", kind, detail, err)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.completed[kind]++
	return nil
}

// lacks returns an error that names the kinds which have never been completed, if there are any.
func (o *operator) lacks(kinds ...nemesis.Kind) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	missing := slices.DeleteFunc(slices.Clone(kinds), func(k nemesis.Kind) bool { return o.completed[k] > 0 })
	if len(missing) > 0 {
		return fmt.Errorf("never completed: %s", List(missing))
	}
	return nil
}

// verdict sums up the completed changes. The operator must have ended.
func (o *operator) verdict(err error) report.Check {
	var counts []string
	for _, kind := range operatorKinds() {
		if n := o.completed[kind]; n > 0 {
			counts = append(counts, fmt.Sprint(n, " ", kind))
		}
	}
	return report.Check{Name: "changes of layout were completed", Detail: strings.Join(counts, ", "), Err: err}
}

// await returns the first status that every check accepts.
func (o *operator) await(ctx context.Context, checks ...func(*wire.StatusReply) error) (status *wire.StatusReply, err error) {
	err = poll(ctx, func() (err error) {
		limited, cancel := context.WithTimeout(ctx, requestTime)
		defer cancel()
		if status, err = o.fleet.Status(limited); err != nil {
			return err
		}
		o.mu.Lock()
		defer o.mu.Unlock()
		o.version = max(o.version, status.Version)
		if status.Version < o.version {
			return errors.New("the status is out of date")
		}
		for _, check := range checks {
			err = errors.Join(err, check(status))
		}
		return err
	})
	return status, err
}

// request repeats an admin's call until it is answered. A refusal is errNotNow.
func request[Q any](ctx context.Context, call func(context.Context, Q) error, q Q) error {
	var answer error
	err := poll(ctx, func() error {
		limited, cancel := context.WithTimeout(ctx, requestTime)
		defer cancel()
		answer = call(limited, q)
		switch {
		case answer == nil:
		case errors.Is(answer, txn.Refused):
			answer = fmt.Errorf("%w: %w", errNotNow, answer)
		case limited.Err() != nil, errors.Is(answer, client.ErrUnfinished):
			return answer
		}
		return nil
	})
	if err != nil {
		return err
	}
	return answer
}

// retryRefused repeats a request that faults can get refused, but only while they last.
func retryRefused[Q any](ctx context.Context, call func(context.Context, Q) error, q Q) error {
	for {
		err := request(ctx, call, q)
		if !errors.Is(err, errNotNow) {
			return err
		}
		if !tasks.Sleep(ctx, 200*time.Millisecond) {
			return fmt.Errorf("refused to the end: %s", err.Error())
		}
	}
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }
