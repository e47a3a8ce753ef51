package ctl

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/rowfile"
	"github.com/kvd-db/kvd/cmd/kvctl/internal/textfile"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

// Import says what to import.
type Import struct {
	// Source is checked to its end before the first write, if it can seek.
	Source io.Reader
	Layout rowfile.Layout
	// From leaves out the rows that begin before this line.
	From textfile.LineNumber
}

// Imported says what an import wrote.
func (m Moved) Imported() string { return "imported " + cli.RowCount(m.Rows) }

// Import puts the rows in batches. Each is a transaction, and starts when the
// one before has committed. So what is applied is always a beginning of the
// file, and the last row for a key wins.
func (s *Session) Import(ctx context.Context, in Import, progress *cli.Progress) (Moved, error) {
	defer progress.Clear()
	if !s.Txn.IsZero() {
		return Moved{}, txn.Invalid.Errorf("import commits in batches of its own, and does not run inside a transaction")
	}
	ctx, cancel := s.longJob(ctx)
	defer cancel()
	job := importer{Import: in, session: s, progress: progress}
	err := job.check(ctx)
	if err == nil {
		err = job.load(ctx)
	}
	if err != nil {
		return job.moved, job.explain(ctx, err)
	}
	return job.moved, nil
}

// lineSpan is the lines from first through last, or zero for none.
type lineSpan struct{ first, last textfile.LineNumber }

func (l *lineSpan) extend(more lineSpan) {
	if l.last = more.last; l.first == 0 {
		l.first = more.first
	}
}

func (l lineSpan) String() string {
	if l.first == l.last {
		return fmt.Sprintf("line %d", l.first)
	}
	return fmt.Sprintf("lines %d to %d", l.first, l.last)
}

type importer struct {
	Import
	session  *Session
	progress *cli.Progress
	checked  bool
	total    int64 // rows, if checked

	moved            Moved
	applied, pending lineSpan
	batch            []txn.Write // the rows of pending
	batchBytes       int
}

// each calls visit for the rows from job.From on.
func (job *importer) each(ctx context.Context, visit func(rowfile.Row) error) error {
	rows := rowfile.NewReader(ctx, job.Source, job.Layout, func(note string) {
		if !job.checked {
			job.progress.Note(note)
		}
	})
	for {
		row, err := rows.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err == nil && row.First >= job.From {
			err = visit(row)
		}
		if err != nil {
			return err
		}
	}
}

func (job *importer) check(ctx context.Context) error {
	file, ok := job.Source.(io.Seeker)
	if !ok {
		return nil
	}
	start, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return nil // a pipe
	}
	err = job.each(ctx, func(rowfile.Row) error {
		if job.total++; job.progress.Due() {
			job.progress.Show("checking: " + cli.RowCount(job.total))
		}
		return nil
	})
	if job.checked = true; err == nil {
		_, err = file.Seek(start, io.SeekStart)
	}
	return err
}

func (job *importer) load(ctx context.Context) error {
	var failedCommit error
	err := job.each(ctx, func(row rowfile.Row) error {
		w := txn.Write{Op: txn.Put, Key: row.Key, Value: row.Value}
		size := w.Size() + txn.ItemOverhead
		if job.batchBytes+size > txn.ChunkBytes { // so that a batch is one message
			if failedCommit = job.commit(ctx); failedCommit != nil {
				return failedCommit
			}
		}
		job.batch, job.batchBytes = append(job.batch, w), job.batchBytes+size
		job.pending.extend(lineSpan{row.First, row.Last})
		return nil
	})
	if failedCommit != nil {
		return failedCommit
	}
	// The rows before a bad one go in, so that the import stops exactly there.
	if failedCommit = job.commit(ctx); failedCommit != nil {
		return failedCommit
	}
	return err
}

// commit lets a batch finish though ctx ends, or its fate would be unknown.
func (job *importer) commit(ctx context.Context) error {
	if err := ctx.Err(); err != nil || len(job.batch) == 0 {
		return err
	}
	at, err := run(context.WithoutCancel(ctx), job.session, func(ctx context.Context) (txn.Timestamp, error) {
		return job.session.client.Apply(ctx, job.batch...)
	})
	if err != nil {
		return err
	}
	job.moved = Moved{job.moved.Rows + int64(len(job.batch)), at}
	job.applied.extend(job.pending)
	job.batch, job.batchBytes, job.pending = nil, 0, lineSpan{}
	switch {
	case !job.progress.Due():
	case job.total > 0:
		job.progress.Show(fmt.Sprintf("importing: %s of %d, through line %d", cli.RowCount(job.moved.Rows), job.total, job.applied.last))
	default:
		job.progress.Show(fmt.Sprintf("importing: %s, through line %d", cli.RowCount(job.moved.Rows), job.applied.last))
	}
	return nil
}

// explain adds to err which lines were applied, and how to go on.
func (job *importer) explain(ctx context.Context, err error) error {
	if txn.CodeOf(err) == txn.Internal && errors.Is(err, ctx.Err()) {
		err = fmt.Errorf("the import was stopped: %w", context.Cause(ctx))
	}
	applied := fmt.Sprintf("Applied: %s (%s).", job.applied, cli.RowCount(job.moved.Rows))
	again := fmt.Sprintf("the import again, whole or with --from-line %d.", max(job.applied.last+1, job.From))
	switch {
	case errors.Is(err, txn.CommitUnknown):
		if job.moved.Rows == 0 {
			applied = "Applied: no lines."
		}
		return advisedError{err, fmt.Sprintf("%s Unknown, all or none: %s. Not applied: all later lines.\nWhen the cluster answers, run 'kvctl resolve %s', and then %s",
			applied, job.pending, txn.AsError(err).ID, again)}
	case job.moved.Rows == 0 && (errors.Is(err, txn.Unavailable) || errors.Is(err, txn.Aborted)):
		return err // its own advice is right
	case job.moved.Rows == 0:
		return advisedError{err, "Nothing was applied."}
	case errors.Is(err, txn.Unavailable) || errors.Is(err, txn.Aborted):
		err = errors.New(err.Error()) // their exit codes promise that nothing was applied
	}
	return advisedError{err, fmt.Sprintf("%s Not applied: all later lines.\nRun %s", applied, again)}
}
