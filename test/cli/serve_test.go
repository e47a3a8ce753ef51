package cli_test

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// contents maps each file under dir to its bytes.
func contents(t *testing.T, dir string) map[string]string {
	t.Helper()
	files := make(map[string]string)
	check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := os.ReadFile(path)
		files[path] = string(data)
		return err
	}))
	return files
}

func requireUnchanged(t *testing.T, dir string, during func()) {
	t.Helper()
	before := contents(t, dir)
	during()
	if !maps.Equal(before, contents(t, dir)) {
		t.Errorf("%s was changed", dir)
	}
}

func requireAbsent(t *testing.T, path string) {
	t.Helper()
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("%s was created (%v)", path, err)
	}
}

func TestLoneNodeConfiguredByVariables(t *testing.T) {
	t.Parallel()
	dir, address := t.TempDir(), vacantAddress(t)
	u := user{t: t}.with("KVD_DATA_DIR="+dir, "KVD_LISTEN="+address, "KVD_HISTORY=overridden", "KVD_LOG_LEVEL=error", "KVCTL_TIMEOUT=60s").at(address)
	var log strings.Builder
	serve := u.command("kvd", "serve", "--history", "5s")
	serve.Stderr = &log
	check(t, serve.Start())
	u.kvctl("put", "alice", "1").ok()
	u.kvctl("get", "alice", "--at", "-5m").fails(7, "keeps 5s of history")
	u.kvctl("init").fails(7, "already initialized", "--join")
	check(t, serve.Process.Signal(syscall.SIGTERM))
	if err := serve.Wait(); err != nil || log.Len() > 0 || len(contents(t, dir)) == 0 {
		t.Errorf("want a quiet exit and data in %s; got %v and %q", dir, err, &log)
	}
}

func TestServeRefusesBadFlags(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "data")
	u := user{t: t}.with("KVD_DATA_DIR="+dir, "KVD_LISTEN="+vacantAddress(t))
	for flag, phrase := range map[string]string{
		"--history=0": "at least 1s", "--history=-1h": "at least 1s", "--history=soon": "--history",
		"--listen=": "--listen is empty", "--listen=7400": "HOST:PORT", "--advertise=here": "HOST:PORT",
		"--join=": "--join is empty", "--join=,": "HOST:PORT", "--data-dir=": "--data-dir is empty",
		"--dead-after=0": "at least 1s", "--shard-size=512": "such as 64MiB", "--shard-size=9EiB": "1PiB", "--copy-rate=fast": "--copy-rate",
		"--shard-load=0": "at least 1", "--shard-load=-1": "--shard-load", "--zone=a b": "zone",
		"--log-level=loud": "log level", "--nope": "kvd serve --help", "extra": "extra",
	} {
		u.run("kvd", "serve", flag).fails(2, phrase)
	}
	u.with("KVD_HISTORY=soon").run("kvd", "serve").fails(2, "KVD_HISTORY")
	requireAbsent(t, dir)
}

func TestServeRefusesWhatIsNotItsOwn(t *testing.T) {
	t.Parallel()
	c, u := launch(t, 1)
	n := c.Nodes[0]
	u.kvctl("put", "alice", "1").ok()

	u.run("kvd", "serve", "--data-dir", n.Dir, "--listen", vacantAddress(t)).fails(1, n.Dir, "in use")
	fresh := filepath.Join(t.TempDir(), "data")
	u.run("kvd", "serve", "--data-dir", fresh, "--listen", n.Address).fails(1, "cannot listen on "+n.Address)
	requireAbsent(t, fresh)
	u.kvctl("get", "alice").prints("1\n")

	other, otherUser := launch(t, 1)
	u.at(n.Address, other.Nodes[0].Address).kvctl("put", "alice", "2").fails(4, "the endpoints disagree")
	otherUser.kvctl("scan").prints("")
	check(t, n.Stop(bounded(t)))
	requireUnchanged(t, n.Dir, func() {
		u.run("kvd", append(n.ServeArgs(), "--join", other.Nodes[0].Address)...).fails(1, n.Dir, "another cluster")
	})

	path := filepath.Join(n.Dir, "IDENTITY")
	identity := contents(t, n.Dir)[path]
	check(t, os.WriteFile(path, []byte(strings.Replace(identity, `"format":`, `"format":99`, 1)), 0o600))
	requireUnchanged(t, n.Dir, func() { u.run("kvd", n.ServeArgs()...).fails(1, "format 99", "use a newer kvd") })
	check(t, os.WriteFile(path, []byte(identity), 0o600))

	check(t, n.Start(bounded(t)))
	u.kvctl("scan").prints("alice\t1\n")
}

func TestWipedNodeRejoinsUnderANewID(t *testing.T) {
	t.Parallel()
	c, u := launch(t, 3)
	u.kvctl("put", "alice", "1").ok()
	n := c.Nodes[0]
	n.Kill()
	check(t, os.RemoveAll(n.Dir))
	check(t, n.Start(bounded(t)))
	u = u.at(c.Nodes[1].Address)
	u.shows(`^NODE.*\n2 .*\n3 .*\n4 +`+n.Address+` +- +live +4 .*$`, "node", "list")
	u.awaitAgreement()
	u.at(n.Address).kvctl("get", "alice").prints("1\n")
}
