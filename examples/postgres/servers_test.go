package main

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/kvd-db/kvd/internal/localcluster"
	"github.com/kvd-db/kvd/internal/wire"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func succeed(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
}

func startKVD(ctx context.Context, t *testing.T) *localcluster.Cluster {
	dir := t.TempDir()
	binary := filepath.Join(dir, "kvd")
	succeed(t, exec.CommandContext(ctx, "go", "build", "-C", "../..", "-o", binary, "./cmd/kvd"))
	cluster, err := localcluster.Launch(ctx, localcluster.Config{Binary: binary, Dir: dir, Nodes: 3}, wire.InitRequest{})
	must(t, err)
	t.Cleanup(cluster.Close)
	return cluster
}

// startPostgres runs Debian's server on a socket in a directory of its own.
func startPostgres(ctx context.Context, t *testing.T) *pgx.Conn {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb") // the pattern is valid
	if len(found) == 0 {
		t.Fatal("PostgreSQL is not installed; run apt-get install postgresql")
	}
	dir, err := os.MkdirTemp("", "kvd-postgres") // the server's user could not enter a t.TempDir
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	attributes := &syscall.SysProcAttr{Credential: handOver(t, dir)}
	command := func(name string, args ...string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(filepath.Dir(found[len(found)-1]), name), args...)
		cmd.Dir, cmd.SysProcAttr = dir, attributes
		return cmd
	}
	succeed(t, command("initdb", "-D", "data", "-U", "example", "-A", "trust", "--no-sync"))
	server := command("postgres", "-D", "data", "-h", "", "-k", dir, "-p", "5432", "-c", "max_prepared_transactions=4")
	server.Stderr = t.Output()
	must(t, server.Start())
	t.Cleanup(func() {
		must(t, server.Process.Signal(syscall.SIGINT))
		must(t, server.Wait())
	})
	for {
		conn, err := pgx.Connect(ctx, "user=example dbname=postgres port=5432 host="+dir)
		if err == nil || ctx.Err() != nil {
			must(t, err)
			return conn
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// handOver gives dir to the user that is to run the server, which refuses root.
func handOver(t *testing.T, dir string) *syscall.Credential {
	if os.Geteuid() != 0 {
		return nil
	}
	account, err := user.Lookup("postgres")
	must(t, err)
	uid, uidErr := strconv.Atoi(account.Uid)
	gid, gidErr := strconv.Atoi(account.Gid)
	must(t, errors.Join(uidErr, gidErr))
	must(t, os.Chown(dir, uid, gid))
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
}
