package cli_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestDamagedNodeRejoinsOnceAndKeepsItsFiles(t *testing.T) {
	t.Parallel()
	c, u := launch(t, 3)
	u.kvctl("put", "alice", "1").ok()
	n := c.Nodes[0]
	damage := func() {
		n.Kill()
		check(t, os.WriteFile(filepath.Join(n.Dir, "IDENTITY"), []byte("garbled"), 0o600))
	}
	damage()
	before := contents(t, filepath.Join(n.Dir, "log"))
	check(t, n.Start(bounded(t)))
	u.at(c.Nodes[1].Address).shows(`^NODE.*\n2 .*\n3 .*\n4 +`+n.Address+` +- +live +4 .*$`, "node", "list")
	u.at(n.Address).kvctl("get", "alice").prints("1\n")
	aside := filepath.Join(n.Dir, "damaged")
	if log := n.Log(); !strings.Contains(log, "WAS DAMAGED") || !strings.Contains(log, aside) {
		t.Errorf("the log does not say what happened:\n%s", log)
	}
	kept := contents(t, aside)
	for path, text := range before {
		if got, found := kept[filepath.Join(aside, "log", filepath.Base(path))]; !found || got != text {
			t.Errorf("%s was not kept", path)
		}
	}

	damage()
	requireUnchanged(t, n.Dir, func() { u.run("kvd", n.ServeArgs()...).fails(1, "is damaged", "earlier damage") })
}
