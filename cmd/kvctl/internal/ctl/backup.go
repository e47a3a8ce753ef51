package ctl

import (
	"context"
	"fmt"
	"io"

	"github.com/kvd-db/kvd/internal/backup"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

// Backup writes one snapshot of every key to out.
func (s *Session) Backup(ctx context.Context, out io.Writer, progress *cli.Progress) (moved Moved, err error) {
	defer progress.Clear()
	var file *backup.Writer
	err = s.scan(ctx, txn.Query{}, cli.Time{}, func(snapshot *client.Snapshot) {
		snapshot.FailOnPrepared, moved.Timestamp = true, snapshot.Timestamp()
		snapshot.HoldForBackup()
		file = backup.NewWriter(out, moved.Timestamp)
	}, func(pair txn.Pair) error {
		moved.Rows++
		progress.Rows("backing up", moved.Rows)
		return file.Add(pair)
	})
	switch {
	case err == nil:
		return moved, file.Finish()
	case txn.IsPrepared(err): // the outcome that is unknown is not the backup's
		return moved, advise(txn.Unavailable.Recode(err),
			"No backup was made. Run it again after 'kvctl commit' or 'kvctl abort' has ended that transaction.")
	case file != nil:
		return moved, advise(err, "No backup was made.")
	}
	return moved, err
}

// BackedUp says what a backup holds.
func (m Moved) BackedUp() string {
	return fmt.Sprintf("backed up %s as of %d", cli.RowCount(m.Rows), m.Timestamp)
}
