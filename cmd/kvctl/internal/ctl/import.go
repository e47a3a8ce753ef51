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

// Import puts the rows in batches. Each batch is a transaction, and starts when
// the previous batch has committed. So the applied rows are always a prefix of the
// file, and the last row for a key wins.
func (s *Session) Import(ctx context.Context, in Import, progress *cli.Progress) (Totals, error) {
	defer progress.Clear()
	if !s.Txn.IsZero() {
		return Totals{}, txn.Invalid.Errorf("import commits in batches of its own, and does not run inside a transaction")
	}
	ctx, cancel := s.longJob(ctx)
	defer cancel()
	job := importer{Import: in, session: s, progress: progress}
	err := job.check(ctx)
	if err == nil {
		err = job.load(ctx)
	}
	if err != nil {
		return job.totals, job.explain(ctx, err)
	}
	return job.totals, nil
}

// lineSpan is the lines from first through last, or zero for none.
type lineSpan struct{ first, last textfile.LineNumber }

func (l *lineSpan) extend(more lineSpan) {
	if l.first == 0 {
		l.first = more.first
	}
	l.last = more.last
}

func (l lineSpan) String() string {
	if l.first == l.last {
		return fmt.Sprintf("line %d", l.first)
	}
	return fmt.Sprintf("lines %d to %d", l.first, l.last)
}

// importer is the state of one import.
type importer struct {
	Import
	session  *Session
	progress *cli.Progress
	checked  bool  // whether the source has been read once already
	fileRows int64 // the rows that check counted

	totals     Totals
	applied    lineSpan // the lines that have committed
	pending    lineSpan // the lines in batch
	batch      []txn.Write
	batchBytes int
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
		}
		if err != nil {
			return err
		}
		if row.First < job.From {
			continue
		}
		if err := visit(row); err != nil {
			return err
		}
	}
}

// check reads a source that can seek to its end and rewinds it, so that a bad row
// is found before the first write.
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
		job.fileRows++
		job.progress.Rows("checking", job.fileRows)
		return nil
	})
	if err != nil {
		return err
	}
	job.checked = true
	_, err = file.Seek(start, io.SeekStart)
	return err
}

func (job *importer) load(ctx context.Context) error {
	var commitErr error
	readErr := job.each(ctx, func(row rowfile.Row) error {
		w := txn.Write{Op: txn.Put, Key: row.Key, Value: row.Value}
		size := w.Size() + txn.ItemOverhead
		if job.batchBytes+size > txn.ChunkBytes { // a batch must fit in one message
			if commitErr = job.commit(ctx); commitErr != nil {
				return commitErr
			}
		}
		job.batch = append(job.batch, w)
		job.batchBytes += size
		job.pending.extend(lineSpan{row.First, row.Last})
		return nil
	})
	if commitErr != nil {
		return commitErr
	}
	// The rows before a bad row are committed, so that the import stops exactly there.
	if err := job.commit(ctx); err != nil {
		return err
	}
	return readErr
}

// commit applies the batch. A commit that has started goes on even if ctx ends,
// because its outcome would otherwise be unknown.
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
	job.totals = Totals{job.totals.Rows + int64(len(job.batch)), at}
	job.applied.extend(job.pending)
	job.pending = lineSpan{}
	job.batch, job.batchBytes = nil, 0
	switch {
	case !job.progress.Due():
	case job.fileRows > 0:
		job.progress.Show(fmt.Sprintf("importing: %s of %d, through line %d", cli.RowCount(job.totals.Rows), job.fileRows, job.applied.last))
	default:
		job.progress.Show(fmt.Sprintf("importing: %s, through line %d", cli.RowCount(job.totals.Rows), job.applied.last))
	}
	return nil
}

// explain adds to err which lines were applied, and how to go on.
func (job *importer) explain(ctx context.Context, err error) error {
	if txn.CodeOf(err) == txn.Internal && errors.Is(err, ctx.Err()) {
		err = fmt.Errorf("the import was stopped: %w", context.Cause(ctx))
	}
	applied := fmt.Sprintf("Applied: %s (%s).", job.applied, cli.RowCount(job.totals.Rows))
	again := fmt.Sprintf("the import again, whole or with --from-line %d.", max(job.applied.last+1, job.From))
	promisesNothingApplied := errors.Is(err, txn.Unavailable) || errors.Is(err, txn.Aborted)
	switch {
	case errors.Is(err, txn.CommitUnknown):
		if job.totals.Rows == 0 {
			applied = "Applied: no lines."
		}
		return advisedError{err, fmt.Sprintf("%s Unknown, all or none: %s. Not applied: all later lines.\nWhen the cluster answers, run 'kvctl resolve %s', and then %s",
			applied, job.pending, txn.AsError(err).ID, again)}
	case job.totals.Rows == 0 && promisesNothingApplied:
		return err // the usual advice is right
	case job.totals.Rows == 0:
		return advisedError{err, "Nothing was applied."}
	case promisesNothingApplied:
		err = errors.New(err.Error()) // drops the code, since earlier batches were applied
	}
	return advisedError{err, fmt.Sprintf("%s Not applied: all later lines.\nRun %s", applied, again)}
}
