// Command jepsen tests real kvd processes under faults. It exits with 0 if the
// run is valid, 1 if it is not, and 2 if there is no verdict.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"syscall"
	"time"

	"github.com/spf13/pflag"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/test/jepsen"
	"github.com/kvd-db/kvd/test/jepsen/netns"
)

var errInvalid = errors.New("the run is NOT valid")

func main() {
	ctx, release := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	o, err := parse(os.Args[1:])
	if err == nil && o.host.Namespaces && !o.inside {
		err = rerunInside(ctx)
	} else if err == nil {
		err = run(ctx, o)
	}
	if err != nil && ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	release()
	if err == nil || errors.Is(err, pflag.ErrHelp) {
		return
	}
	if status, ok := err.(*exec.ExitError); ok { //nolint:errorlint // only rerunInside returns one bare
		os.Exit(status.ExitCode())
	}
	fmt.Fprintln(os.Stderr, "jepsen:", cli.Printable(err.Error()))
	if errors.Is(err, errInvalid) {
		os.Exit(1)
	}
	os.Exit(2)
}

// rerunInside runs this command again in a network namespace of its own.
func rerunInside(ctx context.Context) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, self, append([]string{"--inside"}, os.Args[1:]...)...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	if err := netns.Isolated(cmd); err != nil {
		return err
	}
	runtime.LockOSThread() // the child is tied to the thread that starts it
	return cmd.Run()
}

// run runs one seed after another, and stops at the first that is not valid.
func run(ctx context.Context, o options) error {
	seeds, faults := 0, 0
	for ; seeds < o.seeds || faults < o.minFaults; seeds++ {
		injected, err := runWorld(ctx, o, o.world(o.given.Seed+uint64(seeds)))
		if err != nil {
			return err
		}
		faults += injected
	}
	if seeds > 1 {
		fmt.Printf("all %d runs are valid, with %d faults\n", seeds, faults)
	}
	return nil
}

// runWorld runs one seed, and returns how many faults it injected.
func runWorld(ctx context.Context, o options, config jepsen.Config) (faults int, err error) {
	if err := os.MkdirAll(o.host.Dir, 0o750); err != nil {
		return 0, err
	}
	if o.host.Dir, err = os.MkdirTemp(o.host.Dir, time.Now().Format("jepsen-20060102-150405-")); err != nil {
		return 0, err
	}
	fmt.Printf("%s\n%vwriting to %s\n", o.command(config), config, o.host.Dir)
	cluster, err := jepsen.Launch(ctx, o.host, config)
	if err != nil {
		return 0, err
	}
	result, err := jepsen.Run(ctx, cluster, config)
	cluster.Close()
	if err != nil {
		return 0, errors.Join(err, cluster.RemoveData())
	}
	result.Command = o.command(config)
	jepsen.Summarize(os.Stdout, result)
	page := filepath.Join(o.host.Dir, "report.html")
	// The report is worth having even if the histories cannot be written.
	historyErr := result.History.WriteFiles(o.host.Dir)
	reportErr := result.WriteFile(page)
	if err := errors.Join(historyErr, reportErr); err != nil {
		return 0, err
	}
	if !result.Valid() {
		return 0, fmt.Errorf("%w (seed %d); see %s, beside which the nodes' data is kept", errInvalid, config.Seed, page)
	}
	fmt.Printf("the run is valid; see %s\n", page)
	return len(result.History.Faults()), cluster.RemoveData()
}
