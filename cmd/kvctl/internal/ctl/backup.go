package ctl

import (
	"context"
	"io"

	"github.com/kvd-db/kvd/internal/backup"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

// Backup writes one snapshot of every key to out.
func (s *Session) Backup(ctx context.Context, out io.Writer, progress *cli.Progress) (totals Totals, err error) {
	defer progress.Clear()
	var file *backup.Writer
	opened := func(snapshot *client.Snapshot) {
		snapshot.FailOnPrepared = true
		snapshot.HoldForBackup()
		totals.Timestamp = snapshot.Timestamp()
		file = backup.NewWriter(out, totals.Timestamp)
	}
	err = s.scan(ctx, txn.Query{}, cli.Time{}, opened, func(pair txn.Pair) error {
		totals.Rows++
		progress.Rows("backing up", totals.Rows)
		return file.Add(pair)
	})
	switch {
	case err == nil:
		return totals, file.Finish()
	case txn.IsPrepared(err):
		// The unknown outcome is the prepared transaction's. The backup itself has failed.
		return totals, advise(txn.Unavailable.Recode(err),
			"No backup was made. Run it again after 'kvctl commit' or 'kvctl abort' has ended that transaction.")
	case file != nil:
		return totals, advise(err, "No backup was made.")
	}
	return totals, err
}
