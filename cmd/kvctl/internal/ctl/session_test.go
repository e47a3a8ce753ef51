package ctl

import (
	"context"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// sessionWith connects a session to a node that serves what is in mux.
func sessionWith(t *testing.T, mux *rpc.Mux) *Session {
	wire.Hello.Handle(mux, func(context.Context, rpc.Header, *rpc.Empty) (*wire.HelloReply, error) {
		return &wire.HelloReply{Cluster: 1, Node: 1, Now: 1}, nil
	})
	c, err := client.Open(t.Context(), []string{"node"}, client.Settings{Dial: client.Local(mux)})
	if err != nil {
		t.Fatal(err)
	}
	s := &Session{client: c}
	t.Cleanup(s.Close)
	return s
}

func TestScanIsCutOffOnlyByAStallOrAGivenTimeout(t *testing.T) {
	for name, c := range map[string]struct {
		timeout, perPage, perRow time.Duration
		rows                     int
		exit                     Exit
	}{
		"slow pages":    {perPage: 8 * time.Second, rows: 5},
		"slow reader":   {perRow: time.Minute, rows: 5},
		"stall":         {perPage: time.Minute, exit: ExitUnavailable},
		"given timeout": {timeout: 20 * time.Second, perPage: 8 * time.Second, rows: 2, exit: ExitUnavailable},
	} {
		synctest.Test(t, func(t *testing.T) {
			var mux rpc.Mux
			wire.Snapshot.Handle(&mux, func(context.Context, rpc.Header, *wire.Stamp) (*wire.Stamp, error) {
				return &wire.Stamp{Timestamp: 1}, nil
			})
			wire.Scan.Handle(&mux, func(ctx context.Context, _ rpc.Header, req *wire.ScanRequest) (*wire.ScanReply, error) {
				if !tasks.Sleep(ctx, c.perPage) {
					return nil, txn.NoReply.Errorf("cancelled")
				}
				key := txn.Next(req.Query.Range.Start)
				return &wire.ScanReply{Page: txn.Page{Pairs: []txn.Pair{{Key: key}}, Covered: req.Query.Through(key)}}, nil
			})
			s := sessionWith(t, &mux)
			s.Timeout = c.timeout
			rows := 0
			err := s.Scan(t.Context(), txn.Query{Limit: 5}, cli.Time{}, func(txn.Pair) error {
				rows++
				time.Sleep(c.perRow)
				return nil
			})
			if rows != c.rows || ExitCode(err) != c.exit {
				t.Errorf("%s: %d rows and %v; want %d rows and exit %d", name, rows, err, c.rows, c.exit)
			}
		})
	}
}

// A commit that reached no node may be the repeat of an earlier commit that
// succeeded.
func TestCommitSaysNothingAppliedOnlyOnItsNodesWord(t *testing.T) {
	for refusal, want := range map[txn.Code]Exit{txn.NotSent: ExitUnknown, txn.WrongCluster: ExitUnknown, txn.Unavailable: ExitUnavailable} {
		synctest.Test(t, func(t *testing.T) {
			var mux rpc.Mux
			wire.Commit.Handle(&mux, func(context.Context, rpc.Header, *wire.CommitRequest) (*wire.CommitReply, error) {
				return nil, refusal.Errorf("refused")
			})
			if _, err := sessionWith(t, &mux).Commit(t.Context(), txn.NewID(1, 1, txn.Traits{})); ExitCode(err) != want {
				t.Errorf("%v led to %v; want exit %d", refusal, err, want)
			}
		})
	}
}

// The cluster goes on with a change of layout that its caller has lost sight of.
func TestAnUnansweredChangeNeverSaysNothingApplied(t *testing.T) {
	for _, failure := range []txn.Code{txn.NoReply, txn.Unavailable} {
		for _, timeout := range []time.Duration{0, time.Second} {
			synctest.Test(t, func(t *testing.T) {
				var mux rpc.Mux
				wire.Split.Handle(&mux, func(context.Context, rpc.Header, *wire.Boundary) (*rpc.Empty, error) {
					return nil, failure.Errorf("the catalog has no leader")
				})
				s := sessionWith(t, &mux)
				s.Timeout = timeout
				_, err := s.Split(t.Context(), []byte("n"), cli.NewProgress(io.Discard, false))
				if ExitCode(err) != ExitOther || !strings.Contains(Explain(err), "goes on") || !strings.Contains(Explain(err), "safe to repeat") {
					t.Errorf("%v with a timeout of %v led to exit %d: %v", failure, timeout, ExitCode(err), err)
				}
			})
		}
	}
}

func TestRunningOutOfTimePointsAtLocks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mux rpc.Mux
		wire.Get.Handle(&mux, func(ctx context.Context, _ rpc.Header, _ *wire.GetRequest) (*wire.GetReply, error) {
			<-ctx.Done()
			return nil, txn.Aborted.Errorf("cancelled")
		})
		s := sessionWith(t, &mux)
		s.Txn = txn.NewID(1, 1, txn.Traits{})
		_, err := s.Get(t.Context(), []byte("k"), Read{})
		if ExitCode(err) != ExitAborted || !strings.Contains(Explain(err), "another transaction's lock") {
			t.Errorf("exit %d: %s", ExitCode(err), Explain(err))
		}
	})
}
