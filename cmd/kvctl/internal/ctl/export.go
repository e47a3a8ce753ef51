package ctl

import (
	"context"
	"fmt"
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

// Moved is what an import or an export did.
type Moved struct {
	Rows int64 `json:"rows"`
	// Timestamp is that of the export's snapshot, or of the import's last commit.
	Timestamp txn.Timestamp `json:"timestamp,omitempty,string"`
}

// Export writes the rows of one snapshot to out.
func (s *Session) Export(ctx context.Context, e Export, out io.Writer, progress *cli.Progress) (moved Moved, err error) {
	defer progress.Clear()
	if !s.Txn.IsZero() {
		return moved, txn.Invalid.Errorf("export reads a snapshot of its own, and does not run inside a transaction")
	}
	rows := rowfile.NewWriter(out, e.Format)
	opened := func(snapshot *client.Snapshot) { snapshot.FailOnPrepared, moved.Timestamp = true, snapshot.Timestamp() }
	err = s.scan(ctx, txn.Query{Range: e.Range}, e.At, opened, func(pair txn.Pair) error {
		if moved.Rows++; progress.Due() {
			progress.Show("exporting: " + cli.RowCount(moved.Rows))
		}
		return rows.Write(pair)
	})
	if err != nil && moved.Rows > 0 {
		_ = rows.Flush() // half a row would pass for one with a shorter value
	}
	switch {
	case err == nil:
		return moved, rows.Flush()
	case txn.IsPrepared(err): // the outcome that is unknown is not the export's
		return moved, advise(txn.Unavailable.Recode(err),
			"The export is incomplete. Run it again after 'kvctl commit' or 'kvctl abort' has ended that transaction.")
	case moved.Rows > 0:
		return moved, advise(err, "The export is incomplete.")
	}
	return moved, err
}

// Exported says what an export holds.
func (m Moved) Exported() string {
	return fmt.Sprintf("exported %s as of %d", cli.RowCount(m.Rows), m.Timestamp)
}

// Moved prints the result of an import or an export, which as text is summary.
func (p *Printer) Moved(m Moved, summary string) error {
	if p.format == JSON {
		return printJSON(p, m)
	}
	_, err := fmt.Fprintln(p.out, summary)
	return err
}
