package ctl

import (
	"context"
	"io"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/rowfile"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

// Export says what to export, and how.
type Export struct {
	Range  txn.Range
	At     cli.Time
	Format rowfile.Format
}

// Export writes the rows of one snapshot to out.
func (s *Session) Export(ctx context.Context, e Export, out io.Writer, progress *cli.Progress) (totals Totals, err error) {
	defer progress.Clear()
	if !s.Txn.IsZero() {
		return totals, txn.Invalid.Errorf("export reads a snapshot of its own, and does not run inside a transaction")
	}
	rows := rowfile.NewWriter(out, e.Format)
	opened := func(snapshot *client.Snapshot) {
		snapshot.FailOnPrepared = true
		totals.Timestamp = snapshot.Timestamp()
	}
	err = s.scan(ctx, txn.Query{Range: e.Range}, e.At, opened, func(pair txn.Pair) error {
		totals.Rows++
		progress.Rows("exporting", totals.Rows)
		return rows.Write(pair)
	})
	if err != nil && totals.Rows > 0 {
		_ = rows.Flush() // half a row would look like a row with a shorter value
	}
	switch {
	case err == nil:
		return totals, rows.Flush()
	case txn.IsPrepared(err):
		// The unknown outcome is the prepared transaction's. The export itself has failed.
		return totals, advise(txn.Unavailable.Recode(err),
			"The export is incomplete. Run it again after 'kvctl commit' or 'kvctl abort' has ended that transaction.")
	case totals.Rows > 0:
		return totals, advise(err, "The export is incomplete.")
	}
	return totals, err
}
