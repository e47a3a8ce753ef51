package ctl

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func TestAFailedImportSaysWhatWasApplied(t *testing.T) {
	file := "key,value\n"
	for i := range 7 { // two rows fill a batch
		file += fmt.Sprintf("k%d,%s\n", i, strings.Repeat("v", txn.ChunkBytes*2/5))
	}
	for name, c := range map[string]struct {
		failure error // of the second batch; nil is Ctrl-C during it
		exit    Exit
		rows    int64
		says    string
	}{
		"outage":     {txn.Unavailable.Errorf("down"), ExitOther, 2, "Applied: lines 2 to 3 (2 rows). Not applied: all later lines.\nRun the import again, whole or with --from-line 4."},
		"lost reply": {txn.NoReply.Errorf("lost"), ExitUnknown, 2, "Applied: lines 2 to 3 (2 rows). Unknown, all or none: lines 4 to 5."},
		"Ctrl-C":     {nil, ExitOther, 4, "Applied: lines 2 to 5 (4 rows). Not applied: all later lines."},
	} {
		synctest.Test(t, func(t *testing.T) {
			ctx, interrupt := context.WithCancel(t.Context())
			defer interrupt()
			var mux rpc.Mux
			var stored int64
			wire.Commit.Handle(&mux, func(_ context.Context, _ rpc.Header, req *wire.CommitRequest) (*wire.CommitReply, error) {
				if stored > 0 && c.failure != nil {
					return nil, c.failure
				} else if stored > 0 {
					interrupt()
				}
				stored += int64(len(req.Step.Writes))
				return &wire.CommitReply{Timestamp: 1}, nil
			})
			wire.Resolve.Handle(&mux, func(context.Context, rpc.Header, *wire.ResolveRequest) (*wire.Stamp, error) {
				return nil, txn.Unavailable.Errorf("down")
			})
			s := sessionWith(t, &mux)
			s.Timeout = 10 * time.Millisecond // of virtual time, to keep the retries few
			totals, err := s.Import(ctx, Import{Source: strings.NewReader(file)}, cli.NewProgress(io.Discard, false))
			if ExitCode(err) != c.exit || totals.Rows != c.rows || stored != c.rows || !strings.Contains(Explain(err), c.says) {
				t.Errorf("%s: exit %d, %d rows reported and %d stored: %s", name, ExitCode(err), totals.Rows, stored, Explain(err))
			}
		})
	}
}
