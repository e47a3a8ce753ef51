// Command failover measures how soon commits resume after one node is killed
// or frozen, and fails if that is slower than kvd promises.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/test/jepsen/failover"
	"github.com/kvd-db/kvd/txn"
)

const (
	timesPerNode = 3
	medianLimit  = 2 * time.Second
	worstLimit   = 5 * time.Second
)

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: failover PATH-OF-KVD")
		os.Exit(2)
	}
	if err := run(os.Args[1]); err != nil {
		fmt.Fprintln(os.Stderr, "failover:", cli.Printable(err.Error()))
		os.Exit(1)
	}
}

func run(binary string) error {
	ctx, release := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer release()
	dir, err := os.MkdirTemp("", "kvd-failover-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	rig, err := failover.Start(ctx, binary, dir)
	if err != nil {
		return err
	}
	killErr := measure(ctx, rig, failover.Kill)
	freezeErr := measure(ctx, rig, failover.Freeze)
	tally := rig.Close()
	fmt.Printf("%d transfers committed, %d failed\n", tally.Committed, tally.Failed)
	return errors.Join(killErr, freezeErr, tally.FirstError)
}

func measure(ctx context.Context, rig *failover.Rig, how failover.Signal) error {
	var pauses []time.Duration
	for i := range timesPerNode * failover.Nodes {
		if err := rig.AwaitSpread(ctx); err != nil {
			return err
		}
		node := txn.NodeID(i%failover.Nodes + 1)
		pause, err := rig.Interrupt(ctx, node, how)
		if err != nil {
			return err
		}
		fmt.Printf("%s node %d: %.2f s\n", how, node, pause.Seconds())
		pauses = append(pauses, pause)
	}
	slices.Sort(pauses)
	median, worst := pauses[len(pauses)/2], slices.Max(pauses)
	fmt.Printf("%s, %d times: median %.2f s, worst %.2f s\n", how, len(pauses), median.Seconds(), worst.Seconds())
	if median > medianLimit || worst > worstLimit {
		return fmt.Errorf("after %s, commits must resume within %v (median) and %v (worst)", how, medianLimit, worstLimit)
	}
	return nil
}
