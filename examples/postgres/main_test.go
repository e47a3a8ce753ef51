package main

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/kvd-db/kvd/internal/localcluster"
	"github.com/kvd-db/kvd/kv"
)

// asProgram is the variable that makes the test binary run main.
const asProgram = "KVD_EXAMPLE_MAIN"

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
		return
	}
	m.Run()
}

const opening = 1000

// world is both databases, and the log of the program that commits across them.
type world struct {
	ctx      context.Context
	cluster  *localcluster.Cluster
	kvd      *kv.DB
	postgres *pgx.Conn
	log      string
}

func (w world) program(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(w.ctx, os.Args[0], append([]string{
		"-kvd", strings.Join(w.cluster.Endpoints(), ","), "-postgres", w.postgres.Config().ConnString(), "-log", w.log,
	}, args...)...)
	cmd.Env = append(os.Environ(), asProgram+"=1")
	return cmd
}

// killAfter sends SIGKILL to a run that has just announced the step. It starts
// over if an election aborts the transaction first.
func (w world) killAfter(t *testing.T, step string, args ...string) {
	t.Helper()
	var stderr strings.Builder
	cmd := w.program(append([]string{"-step"}, args...)...)
	cmd.Stderr = &stderr
	enter, err := cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	steps := bufio.NewScanner(out)
	for steps.Scan() {
		if steps.Text() == step {
			must(t, cmd.Process.Kill())
			break
		}
		_, _ = fmt.Fprintln(enter) // Wait reports an exit
	}
	err = cmd.Wait()
	if status := cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signal() == syscall.SIGKILL && w.ctx.Err() == nil {
		return
	}
	if !strings.Contains(stderr.String(), kv.ErrAborted.Error()) {
		t.Fatalf("the run ended before %q: %v\n%s", step, err, &stderr)
	}
	w.killAfter(t, step, args...)
}

// refused runs a transfer that must fail for the given reason.
func (w world) refused(t *testing.T, amount, reason string) {
	t.Helper()
	output, err := w.program(amount).CombinedOutput()
	if strings.Contains(string(output), kv.ErrAborted.Error()) {
		w.refused(t, amount, reason)
	} else if err == nil || !strings.Contains(string(output), reason) {
		t.Fatalf("want %q; got %v\n%s", reason, err, output)
	}
}

// doubt counts the transactions that are prepared in each database.
type doubt struct{ kvd, postgres int }

func (w world) inDoubt(t *testing.T, want doubt) {
	t.Helper()
	prepared, err := w.kvd.Prepared(w.ctx)
	must(t, err)
	got := doubt{kvd: len(prepared)}
	must(t, w.postgres.QueryRow(w.ctx, "SELECT count(*) FROM pg_prepared_xacts").Scan(&got.postgres))
	if got != want {
		t.Fatalf("in doubt: %+v; want %+v", got, want)
	}
}

// consistent requires that nothing is unfinished, and that both agree on what has moved.
func (w world) consistent(t *testing.T, moved int) {
	t.Helper()
	w.inDoubt(t, doubt{})
	var deposits int
	wallet, err := w.kvd.Get(w.ctx, []byte("wallet"))
	must(t, err)
	must(t, w.postgres.QueryRow(w.ctx, "SELECT coalesce(sum(amount), 0) FROM deposits").Scan(&deposits))
	if string(wallet) != strconv.Itoa(opening-moved) || deposits != moved {
		t.Fatalf("the wallet holds %s and the deposits %d, after %d were moved", wallet, deposits, moved)
	}
	if records, err := os.ReadDir(w.log); err != nil || len(records) > 0 {
		t.Fatalf("the log holds %v, %v", records, err)
	}
}

func TestBothCommitOrNeitherWhereverTheManagerIsKilled(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	w := world{ctx: ctx, cluster: startKVD(ctx, t), postgres: startPostgres(ctx, t), log: t.TempDir()}
	var err error
	w.kvd, err = kv.Open(ctx, w.cluster.Endpoints())
	must(t, err)
	defer w.kvd.Close()
	_, err = w.kvd.Add(ctx, []byte("wallet"), opening)
	must(t, err)

	moved := 0
	for _, crash := range []struct {
		after      string
		leaves     doubt
		moves      int
		restartKVD bool
	}{
		{after: "begun"},
		{after: "kvd prepared", leaves: doubt{1, 0}},
		{after: "postgres prepared", leaves: doubt{1, 1}},
		{after: "decided", leaves: doubt{1, 1}, moves: 10},
		{after: "decided", leaves: doubt{1, 1}, moves: 10, restartKVD: true},
		{after: "kvd committed", leaves: doubt{0, 1}, moves: 10},
		{after: "postgres committed", moves: 10},
	} {
		t.Logf("%+v", crash)
		w.killAfter(t, crash.after, "10")
		if crash.restartKVD {
			w.cluster.Kill()
			must(t, w.cluster.Start(ctx))
		}
		w.inDoubt(t, crash.leaves)
		// The first recovery is killed too, halfway through.
		if crash.moves > 0 {
			w.killAfter(t, "kvd committed")
		} else {
			w.killAfter(t, "kvd aborted")
		}
		succeed(t, w.program())
		moved += crash.moves
		w.consistent(t, moved)
	}

	w.refused(t, "5000", "below the minimum")
	w.consistent(t, moved)
	_, err = w.postgres.Exec(ctx, "ALTER TABLE deposits ADD CONSTRAINT small CHECK (amount < 100)")
	must(t, err)
	w.refused(t, "500", "check constraint")
	w.consistent(t, moved)
}
