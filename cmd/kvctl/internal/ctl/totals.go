package ctl

import (
	"fmt"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

// Totals is the result of an import, an export or a backup.
type Totals struct {
	Rows int64 `json:"rows"`
	// Timestamp is the time of the snapshot that was read, or of an import's last commit.
	Timestamp txn.Timestamp `json:"timestamp,omitempty,string"`
}

// Imported returns the summary of an import.
func (t Totals) Imported() string { return "imported " + cli.RowCount(t.Rows) }

// Exported returns the summary of an export.
func (t Totals) Exported() string {
	return fmt.Sprintf("exported %s as of %d", cli.RowCount(t.Rows), t.Timestamp)
}

// BackedUp returns the summary of a backup.
func (t Totals) BackedUp() string {
	return fmt.Sprintf("backed up %s as of %d", cli.RowCount(t.Rows), t.Timestamp)
}

// Totals prints the totals as JSON, or else the summary.
func (p *Printer) Totals(t Totals, summary string) error {
	if p.format == JSON {
		return printJSON(p, t)
	}
	_, err := fmt.Fprintln(p.out, summary)
	return err
}
