// Package jepsen runs workloads against a cluster while faults are injected,
// heals it, and judges what the clients saw.
//
//	workload -- kv.DB --> Cluster <-- nemesis      Processes: real nodes, behind
//	    |                                |           proxies or in namespaces
//	    +---------> history <------------+         Simulation: internal/sim, in
//	                   |                             virtual time
//	            checkers, report
package jepsen

import (
	"context"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/cmdline"
	"github.com/kvd-db/kvd/test/jepsen/history"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/test/jepsen/report"
	"github.com/kvd-db/kvd/test/jepsen/workload"
)

// Cluster is a founded, empty cluster under test.
type Cluster interface {
	nemesis.Target
	// Endpoints returns the address of each node, in order of id.
	Endpoints() []string
	// Connect adjusts a client's settings to reach those addresses.
	Connect(*client.Settings)
	// Health reports the nodes that broke without being told to.
	Health() error
}

// patience bounds each step before and after the faults. It only ends a run
// that is stuck.
const patience = time.Minute

// Run returns an error only if the run could not begin, or ctx ended. Whatever
// else goes wrong is in the report.
func Run(ctx context.Context, cluster Cluster, config Config) (report.Run, error) {
	run := report.Run{Seed: config.Seed, Settings: settings(config), History: history.NewRecorder()}
	clients, err := connect(ctx, cluster)
	if err != nil {
		return run, err
	}
	defer clients.close()
	workloads, err := setUp(ctx, clients, config, run.History)
	if err != nil {
		return run, err
	}
	stop := clients.drive(ctx, workloads, config)
	err = nemesis.Run(ctx, cluster, schedule(config, run.History), run.History)
	stop()
	injected := len(run.History.Faults())
	if err == nil && injected < config.MinFaults {
		err = fmt.Errorf("there must be at least %d", config.MinFaults)
	}
	run.Checks = append(run.Checks, report.Check{Name: "faults were injected and healed", Detail: fmt.Sprint(injected, " faults"), Err: err})
	for _, w := range workloads {
		limited, cancel := context.WithTimeout(ctx, patience)
		w.Conclude(limited, clients.roaming[0])
		cancel()
	}
	run.Checks = append(run.Checks, settle(ctx, clients)...)
	for _, w := range workloads {
		if ctx.Err() == nil {
			limited, cancel := context.WithTimeout(ctx, patience+config.Duration/4)
			run.Results = append(run.Results, w.Finish(limited, clients.roaming[0]))
			cancel()
		}
	}
	run.Checks = append(run.Checks, report.Check{Name: "no node failed by itself", Err: cluster.Health()})
	return run, ctx.Err()
}

func schedule(c Config, recorder *history.Recorder) nemesis.Config {
	s := nemesis.Config{Seed: c.Seed, Nodes: c.Nodes, Kinds: c.Faults, Duration: c.Duration, AtLeast: c.MinFaults, EveryKind: c.EveryFault}
	if c.EveryFault {
		s.AfterCalm = (&progress{recorder: recorder}).await
	}
	return s
}

func setUp(ctx context.Context, clients *clients, config Config, recorder *history.Recorder) (workloads []*workload.Workload, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for _, name := range config.Workloads {
		w, err := workload.New(name, recorder)
		if err != nil {
			return nil, err
		}
		if err := w.Setup(ctx, clients.roaming[0]); err != nil {
			return nil, fmt.Errorf("setting up %s: %w", name, err)
		}
		workloads = append(workloads, w)
	}
	return workloads, nil
}

func settings(c Config) []report.Setting {
	layout := c.layout()
	return []report.Setting{
		{Name: "Duration", Value: c.Duration.String()},
		{Name: "Cluster", Value: fmt.Sprintf("%d nodes, %d shards, %d coordinators, %d replicas of each",
			c.Nodes, len(layout.SplitAt)+1, layout.Coordinators, layout.Replicas)},
		{Name: "Clients", Value: strconv.Itoa((1 + c.pinnedCallers()) * c.Nodes * len(c.Workloads))},
		{Name: "Rate", Value: fmt.Sprintf("at most %d operations a second", c.Rate)},
		{Name: "Workloads", Value: List(c.Workloads)},
		{Name: "Faults", Value: List(c.Faults)},
	}
}

// Summarize writes a line for each workload and check, and what is wrong.
func Summarize(w io.Writer, run report.Run) {
	verdict := map[bool]string{true: "ok", false: "FAIL"}
	for _, r := range run.Results {
		fmt.Fprintf(w, "%-4s  %-12s %d ok (%d writes), %d failed, %d unknown (%d committed, %d aborted)\n",
			verdict[r.Valid()], r.Name, r.OK, r.Committed, r.Fail, r.Info, r.ResolvedCommitted, r.ResolvedAborted)
		for _, a := range r.Anomalies {
			fmt.Fprintf(w, "      %s: %s\n", a.Kind, cmdline.Printable(a.Explanation))
		}
	}
	for _, c := range run.Checks {
		if fmt.Fprintf(w, "%-4s  %s", verdict[c.Err == nil], c.Name); c.Detail != "" {
			fmt.Fprintf(w, " (%s)", c.Detail)
		}
		if c.Err != nil {
			fmt.Fprintf(w, ": %s", cmdline.Printable(c.Err.Error()))
		}
		fmt.Fprintln(w)
	}
}
