// Package daemon implements kvd serve: a node that lives as long as its process.
//
// command.go turns the flags into a node.Config, and daemon.go runs the node until
// a signal arrives. The settings that affect the whole process are made here and
// not in package node, so that an embedded store leaves its host program alone:
// the garbage collector (heap.go), malloc (malloc_linux.go) and timer slack.
//
// The tests in test/cli run the real binary.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/kvd-db/kvd/internal/daemon/slack"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/tasks"
)

// run serves until SIGTERM, SIGINT or the end of ctx, and then hands leadership
// over and returns nil. A second signal ends the process at once.
func run(ctx context.Context, config node.Config) error {
	stopping, release := signal.NotifyContext(ctx, syscall.SIGTERM, os.Interrupt)
	defer release()
	context.AfterFunc(stopping, release)
	// A signal must not cut the start short, or a clean stop would look like a failure.
	ctx = context.WithoutCancel(ctx)
	background := tasks.New()
	defer background.Close()
	paceCollector(background)
	slack.Widen()
	config.Busy = watchProcessors(background)
	n, err := node.Start(ctx, config)
	if err != nil {
		return err
	}
	select {
	case <-n.Failed():
		if errors.Is(n.Err(), node.ErrRemoved) {
			// An operator removed the node. Exit 0 keeps a service manager from restarting it.
			return n.Close()
		}
		return errors.Join(fmt.Errorf("the node cannot serve: %w", n.Err()), n.Close())
	case <-stopping.Done():
	}
	config.Logger.Info("stopping")
	n.Drain(ctx)
	if err := n.Close(); err != nil {
		return fmt.Errorf("closing the node: %w", err)
	}
	config.Logger.Info("stopped")
	return nil
}
