// Package restore builds the first node of a new cluster from a backup. It runs
// an ordinary node and writes through its client, so it knows no stored format.
// It is apart from package backup to keep the node out of kvctl.
package restore

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/backup"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// Job is one restore.
type Job struct {
	Source io.Reader
	// Dir must pass storage.CheckVacant.
	Dir       string
	RaftStore storage.RaftStore
	// Progress is called with the number of rows so far in the current phase.
	Progress func(phase Phase, rows int64)
}

// Phase names a pass over the backup, for display.
type Phase string

// The phases. A source that can be read only once is checked as it is restored.
const (
	Checking  Phase = "checking"
	Restoring Phase = "restoring"
)

// Result describes the backup that was restored.
type Result struct {
	Rows      int64
	Timestamp txn.Timestamp
}

// Run fills Dir with the whole backup, or leaves it as it was.
func (j Job) Run(ctx context.Context) (result Result, err error) {
	if j.Dir == "" {
		return result, txn.Invalid.Errorf("name the new node's directory with --data-dir")
	}
	if err := storage.CheckVacant(vfs.Default, j.Dir); err != nil {
		return result, err
	}
	if err := j.check(ctx); err != nil {
		return result, err
	}
	r, err := backup.NewReader(j.Source)
	if err != nil {
		return result, err
	}
	result.Timestamp = r.Timestamp
	err = storage.Fill(vfs.Default, j.Dir, func(dir string) (err error) {
		result.Rows, err = j.load(ctx, r, dir)
		return err
	})
	return result, err
}

// check reads a source that can seek to its end and rewinds it, so that a damaged
// backup fails before a long restore and not at the end of it.
func (j Job) check(ctx context.Context) error {
	file, ok := j.Source.(io.Seeker)
	if !ok {
		return nil
	}
	start, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return nil // a pipe
	}
	r, err := backup.NewReader(j.Source)
	if err != nil {
		return err
	}
	if _, err := j.pass(r, Checking, func([]txn.Pair) error { return ctx.Err() }); err != nil {
		return err
	}
	_, err = file.Seek(start, io.SeekStart)
	return err
}

func (j Job) pass(r *backup.Reader, phase Phase, visit func([]txn.Pair) error) (rows int64, err error) {
	for batch, err := range r.Batches() {
		if err != nil {
			return rows, err
		}
		if err := visit(batch); err != nil {
			return rows, err
		}
		rows += int64(len(batch))
		j.Progress(phase, rows)
	}
	return rows, nil
}

func (j Job) load(ctx context.Context, r *backup.Reader, dir string) (_ int64, err error) {
	// New timestamps must be above the backup's, even if this machine's clock is
	// behind. The catalog stores a ceiling above every timestamp that it issues,
	// so it is enough to put the clock ahead for this one run.
	ahead := max(0, time.Until(r.Timestamp.Time())+time.Second)
	n, err := node.Start(ctx, node.Config{Dir: dir, RaftStore: j.RaftStore, Wall: func() time.Time { return time.Now().Add(ahead) }})
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, n.Err(), n.Close()) }()
	c, err := client.Open(ctx, []string{"the restored node"}, client.Settings{Dial: client.Local(n.Clients()), ConnectFor: time.Minute})
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, c.Close()) }()
	snapshot, err := c.Snapshot(ctx, 0) // takes a timestamp, even if there are no rows
	if err != nil {
		return 0, err
	}
	snapshot.Close()
	return j.pass(r, Restoring, func(batch []txn.Pair) error {
		writes := make([]txn.Write, len(batch))
		for i, pair := range batch {
			writes[i] = txn.Write{Op: txn.Put, Key: pair.Key, Value: pair.Value}
		}
		_, err := c.Apply(ctx, writes...)
		return err
	})
}
