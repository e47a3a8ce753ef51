package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/kvd-db/kvd/internal/loadgen"
)

// system is a database that can be started as three fresh replicas.
type system struct {
	name string
	// transfersOnly leaves out the single-key workloads.
	transfersOnly bool
	start         func(ctx context.Context, dir string) (*deployment, error)
}

// deployment is a running system.
type deployment struct {
	store loadgen.Store
	// servers are its top processes, whose children count too.
	servers []processID
	stop    func()
}

// deploy starts a system in a new directory, loads the data, and runs fn.
func (s *settings) deploy(ctx context.Context, sys system, data loadgen.Data, fn func(*deployment) error) error {
	return s.inScratch(func(dir string) error {
		d, err := sys.start(ctx, dir)
		if err != nil {
			return err
		}
		defer d.stop()
		if err := data.Load(ctx, d.store); err != nil {
			return err
		}
		return fn(d)
	})
}

// inScratch runs fn with a directory that is removed afterwards.
func (s *settings) inScratch(fn func(dir string) error) error {
	dir, err := os.MkdirTemp(s.scratch, "kvd-bench-")
	if err != nil {
		return err
	}
	dir, err = filepath.Abs(dir)
	if err == nil {
		err = fn(dir)
	}
	return errors.Join(err, os.RemoveAll(dir))
}
