package cli_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/storage"
)

func TestLogShowsACommitAcrossShardsAndChangesNothing(t *testing.T) {
	t.Parallel()
	for _, store := range []storage.RaftStore{storage.SharedRaftStore, storage.BoltRaftStore} {
		t.Run(string(store), func(t *testing.T) {
			t.Parallel()
			c, u := newCluster(t, 1)
			n := c.Nodes[0]
			if store == storage.BoltRaftStore {
				dir, err := storage.OpenDirWith(vfs.Default, n.Dir, store)
				check(t, err)
				check(t, storage.WriteIdentity[struct{}](dir, nil))
				check(t, dir.Close())
			}
			check(t, c.Start(bounded(t)))
			u.kvctl("init", "--split-at", "n").ok()
			id, committed := u.transact(func(id string) []result {
				return []result{u.kvctl("put", "alice", "9", "--txn", id), u.kvctl("put", `zoe\x1b[2J`, `\x07`, "--txn", id)}
			})
			timestamp := regexp.MustCompile(`\d{19}`).FindString(committed)
			u.run("kvd", "log", "--data-dir", n.Dir).fails(1, "in use by another kvd")

			// Nobody waits for DONE, so a node may stop without it, and then logs it after a restart.
			var log string
			eventually(t, "the coordinator logs DONE", func() bool {
				if !n.Running() {
					check(t, n.Start(bounded(t)))
				}
				u.kvctl("check").finishes()
				check(t, n.Stop(bounded(t)))
				requireUnchanged(t, n.Dir, func() { log = u.run("kvd", "log", "--data-dir", n.Dir).ok() })
				return strings.Contains(log, "DONE "+id)
			})
			prepare := "PREPARE " + id + " ts=" + timestamp + " coordinator-group=3"
			rest := log
			for _, phrase := range []string{
				`group 1: shard 1, keys [start, "n")`, prepare, `put "alice" "9"`, "FINISH " + id + " commit",
				`group 2: shard 2, keys ["n", end)`, prepare, `put "zoe\x1b[2J" "\x07"`, "FINISH " + id + " commit",
				"group 3: coordinator 1", "COMMIT " + id + " ts=" + timestamp, "DONE " + id,
				"group 4: the catalog", "NO-OP", "RESERVE timestamps",
			} {
				_, after, found := strings.Cut(rest, phrase)
				if !found {
					t.Fatalf("%q is missing or out of order in:\n%s", phrase, log)
				}
				rest = after
			}

			u = u.with("KVD_DATA_DIR=" + n.Dir)
			requireUnchanged(t, n.Dir, func() {
				u.run("kvd", "log", "--group", "3").prints(strings.Split(log, "\n\n")[2] + "\n")
				u.run("kvd", "log", "--group", "7").fails(exitUsage, "no group 7", "1: shard 1", "3: coordinator 1", "4: the catalog")
				requireQuietOnClosedPipe(t, u)
			})
		})
	}
}

func requireQuietOnClosedPipe(t *testing.T, u user) {
	reader, writer, err := os.Pipe()
	check(t, err)
	defer func() { _ = writer.Close() }()
	check(t, reader.Close())
	var stderr strings.Builder
	cmd := u.command("kvd", "log")
	cmd.Stdout, cmd.Stderr = writer, &stderr
	if err := cmd.Run(); err != nil || stderr.Len() > 0 {
		t.Errorf("on a closed pipe it ends with %v and %q", err, stderr.String())
	}
}

func TestLogRefusesWhatItCannotRead(t *testing.T) {
	t.Parallel()
	u, dir := user{t: t}, t.TempDir()
	identity := filepath.Join(dir, "IDENTITY")
	refuses := func(code int, phrase string, args ...string) {
		t.Helper()
		requireUnchanged(t, dir, func() { u.run("kvd", append([]string{"log"}, args...)...).fails(code, phrase) })
	}
	refuses(exitUsage, "--data-dir")
	refuses(exitUsage, "kvd log --help", dir)
	refuses(exitUsage, "does not exist", "--data-dir", filepath.Join(dir, "missing"))
	refuses(exitUsage, "not the id of a group", "--data-dir", dir, "--group", "catalog")
	refuses(exitUsage, "not the id of a group", "--data-dir", dir, "--group", "")
	refuses(1, "not a kvd data directory", "--data-dir", dir)
	check(t, os.WriteFile(identity, []byte(`{"format":99}`), 0o600))
	refuses(1, "use a newer kvd", "--data-dir", dir)
	refuses(exitUsage, "is not a directory", "--data-dir", identity)
	check(t, os.WriteFile(identity, []byte("garbled"), 0o600))
	refuses(1, "is damaged", "--data-dir", dir)
}
