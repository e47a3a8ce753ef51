package jepsen

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/test/jepsen/history"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/test/jepsen/report"
	"github.com/kvd-db/kvd/test/jepsen/workload"
	"github.com/kvd-db/kvd/txn"
)

// Cluster is a founded, empty cluster under test. Its machines are numbered
// from 1, and those past Config.Nodes are spares that have not been started.
type Cluster interface {
	nemesis.Target
	Address(txn.NodeID) string
	// Machine returns the machine that has or had an address, or zero.
	Machine(address string) txn.NodeID
	// The next four methods act on a machine that is down. There is one image of a data
	// directory at a time, which leaves out any files that were set aside.
	Readdress(txn.NodeID) error
	Wipe(txn.NodeID) error
	SaveImage(txn.NodeID) error
	LoadImage(txn.NodeID) error
	Dial(ctx context.Context, address string) (client.Conn, error)
	Status(context.Context) (*wire.StatusReply, error)
	// SetTraps kills the first node to reach one of the points, and no other.
	// Sprung names that node until ForgetSprung.
	SetTraps([]failpoint.Point) error
	Sprung() Crash
	ForgetSprung() error
	// Health reports the nodes that broke without being told to, given the nodes that should be running.
	Health(running []txn.NodeID) error
}

// stepTimeout bounds each step before and after the faults. It only ends a run
// that is stuck.
const stepTimeout = time.Minute

// Run returns an error only if the run could not begin, or ctx ended. Whatever
// else goes wrong is in the report.
func Run(ctx context.Context, cluster Cluster, config Config) (report.Run, error) {
	run := report.Run{Seed: config.Seed, Settings: settings(config), History: history.NewRecorder()}
	machines := newFleet(cluster, config)
	clients, err := connect(ctx, machines, config)
	if err != nil {
		return run, err
	}
	defer clients.close()
	workloads, err := setUp(ctx, clients, config, run.History)
	if err != nil {
		return run, err
	}
	stop := clients.drive(ctx, workloads, config)
	o := &operator{
		config: config, fleet: machines, clients: clients, workloads: workloads, recorder: run.History,
		chained: make(chan struct{}, 1), completed: make(map[nemesis.Kind]int),
	}
	if config.journey() {
		err := o.runJourney(ctx, config)
		stop()
		run.Checks = append(run.Checks, o.verdict(err), noUpdateFailed(workloads))
	} else {
		run.Checks = inject(ctx, o, stop)
		stop()
	}
	health := func() report.Check {
		return report.Check{Name: "no node failed by itself", Err: cluster.Health(machines.serving())}
	}
	if slices.ContainsFunc(run.Checks, func(c report.Check) bool { return c.Err != nil }) {
		// Faults may still be in force, so the later checks would only time out.
		run.Checks = append(run.Checks, health())
		return run, ctx.Err()
	}
	for _, w := range workloads {
		limited, cancel := context.WithTimeout(ctx, stepTimeout)
		w.ResolvePending(limited, clients.roaming[0])
		cancel()
	}
	run.Checks = append(run.Checks, checkHealed(ctx, clients)...)
	for _, w := range workloads {
		if ctx.Err() == nil {
			limited, cancel := context.WithTimeout(ctx, stepTimeout+config.Duration/4)
			run.Results = append(run.Results, w.Finish(limited, clients.roaming[0]))
			cancel()
		}
	}
	run.Checks = append(run.Checks, health())
	return run, ctx.Err()
}

// inject runs the nemesis and the operator side by side. If one fails, the other stops.
func inject(ctx context.Context, o *operator, stopClients func()) []report.Check {
	ctx, abandon := context.WithCancelCause(ctx)
	defer abandon(nil)
	over := make(chan struct{})
	var operating sync.WaitGroup
	operating.Go(func() {
		if err := o.run(ctx, over); err != nil {
			abandon(err)
		}
	})
	if err := nemesis.Run(ctx, o.fleet, schedule(o), o.recorder); err != nil {
		abandon(err)
	}
	close(over)
	if !o.config.EveryFault {
		stopClients() // the last changes end at rest
	}
	operating.Wait()
	detail := fmt.Sprintf("%d faults, %d comparisons of replicas, %d checks of liveness", len(o.recorder.Faults()), o.comparisons.Load(), o.livenessChecks.Load())
	checks := []report.Check{{Name: "the cluster withstood its faults", Detail: detail, Err: context.Cause(ctx)}}
	if len(o.config.changes()) > 0 && ctx.Err() == nil {
		checks = append(checks, o.verdict(o.lacks(o.required()...)))
	}
	return checks
}

func schedule(o *operator) nemesis.Config {
	c := o.config
	kinds, _ := divide(c.Faults)
	p := &progress{recorder: o.recorder}
	return nemesis.Config{
		Seed: c.Seed, Nodes: c.machines(), Kinds: kinds, Duration: c.Duration, EveryKind: c.EveryFault, Outlast: o.outlast,
		AfterCalm: func(ctx context.Context) error {
			if err := o.catchUp(ctx); err != nil || !c.EveryFault {
				return err
			}
			return p.await(ctx)
		},
	}
}

func setUp(ctx context.Context, clients *clients, config Config, recorder *history.Recorder) (workloads []*workload.Workload, err error) {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	for _, name := range config.Workloads {
		w, err := workload.New(name, recorder)
		if err != nil {
			return nil, err
		}
		w.MinCommits = config.minCommits()
		if err := w.Setup(ctx, clients.roaming[0]); err != nil {
			return nil, fmt.Errorf("setting up %s: %w", name, err)
		}
		workloads = append(workloads, w)
	}
	return workloads, nil
}

func settings(c Config) []report.Setting {
	if c.journey() {
		return []report.Setting{
			{Name: "Journey", Value: fmt.Sprintf("from 1 node to 5, and to %d shards and back", c.JourneyShards)},
			{Name: "Rate", Value: fmt.Sprintf("at most %d operations a second", c.Rate)},
			{Name: "Workloads", Value: List(c.Workloads)},
		}
	}
	rate := fmt.Sprintf("at most %d operations a second", c.Rate)
	if c.Rests {
		rate += ", with rests"
	}
	tuning := "the defaults"
	if c.Tuning != (Tuning{}) {
		tuning = fmt.Sprintf("%+v", c.Tuning)
	}
	rows := []report.Setting{
		{Name: "Duration", Value: c.Duration.String()},
		{Name: "Cluster", Value: fmt.Sprintf("%d nodes, %d shards, %d coordinators, %d replicas of each", c.Nodes, c.Shards, c.Coordinators, c.Replicas)},
		{Name: "Tuning", Value: tuning},
		{Name: "Clients", Value: strconv.Itoa((1 + c.pinnedCallers()) * c.Nodes * len(c.Workloads))},
		{Name: "Rate", Value: rate},
		{Name: "Workloads", Value: List(c.Workloads)},
		{Name: "Faults", Value: List(c.Faults)},
	}
	if c.RaftStore != storage.AnyRaftStore {
		rows = append(rows, report.Setting{Name: "Raft store", Value: string(c.RaftStore)})
	}
	if c.Latency > 0 {
		crash := "SIGKILL"
		if c.PowerLoss {
			crash = "a loss of power"
		}
		rows = append(rows, report.Setting{Name: "Simulated", Value: fmt.Sprintf("messages take up to %v, and a kill is %s", c.Latency, crash)})
	}
	return rows
}

// Summarize writes a line for each workload and check, and what is wrong.
func Summarize(w io.Writer, run report.Run) {
	verdict := map[bool]string{true: "ok", false: "FAIL"}
	for _, r := range run.Results {
		fmt.Fprintf(w, "%-4s  %-12s %d ok (%d writes), %d failed, %d unknown (%d committed, %d aborted)\n",
			verdict[r.Valid()], r.Name, r.OK, r.Committed, r.Fail, r.Info, r.ResolvedCommitted, r.ResolvedAborted)
		for _, a := range r.Anomalies {
			fmt.Fprintf(w, "      %s: %s\n", a.Kind, cli.Printable(a.Explanation))
		}
	}
	for _, c := range run.Checks {
		fmt.Fprintf(w, "%-4s  %s", verdict[c.Err == nil], c.Name)
		if c.Detail != "" {
			fmt.Fprintf(w, " (%s)", c.Detail)
		}
		if c.Err != nil {
			fmt.Fprintf(w, ": %s", cli.Printable(c.Err.Error()))
		}
		fmt.Fprintln(w)
	}
}
