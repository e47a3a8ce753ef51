package cli_test

import (
	"path/filepath"
	"syscall"
	"testing"
)

func TestABackupIsRestoredIntoTheBoltStore(t *testing.T) {
	t.Parallel()
	_, u := launch(t, 1)
	u.kvctl("put", "alice", "9").ok()
	file, dir := filepath.Join(t.TempDir(), "backup.kvd"), filepath.Join(t.TempDir(), "data")
	u.kvctl("backup", file).finishes()

	u.run("kvd", "restore", file, "--data-dir", dir, "--raft-store", "badger").fails(2, "badger", "shared", "bolt")
	u.run("kvd", "serve", "--data-dir", dir, "--raft-store", "").fails(2, "empty", "shared or bolt")
	requireAbsent(t, dir)
	u.run("kvd", "restore", file, "--data-dir", dir, "--raft-store", "bolt").finishes()

	address := vacantAddress(t)
	u = user{t: t}.with("KVD_DATA_DIR="+dir, "KVD_LISTEN="+address, "KVD_HTTP=off", "KVCTL_TIMEOUT=60s").at(address)
	requireUnchanged(t, dir, func() {
		u.with("KVD_RAFT_STORE=shared").run("kvd", "serve").fails(2, `made with the Raft store "bolt"`)
	})
	serve := u.command("kvd", "serve")
	check(t, serve.Start())
	u.kvctl("get", "alice").prints("9\n")
	check(t, serve.Process.Signal(syscall.SIGTERM))
	check(t, serve.Wait())
}
