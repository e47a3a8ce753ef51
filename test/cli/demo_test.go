package cli_test

import (
	"bufio"
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// requireCleanedUp checks that the demo's files and the nodes it named are gone.
func requireCleanedUp(t *testing.T, tmp, output string) {
	t.Helper()
	if left, err := os.ReadDir(tmp); err != nil || len(left) > 0 {
		t.Errorf("the demo left %v behind (%v)", left, err)
	}
	nodes := regexp.MustCompile(`is process (\d+)`).FindAllStringSubmatch(output, -1)
	if len(nodes) != 3 {
		t.Fatalf("want three nodes in:\n%s", output)
	}
	for _, node := range nodes {
		if processExists(t, node[1]) {
			t.Errorf("process %s still runs", node[1])
		}
	}
}

func processExists(t *testing.T, pid string) bool {
	n, err := strconv.Atoi(pid)
	check(t, err)
	p, err := os.FindProcess(n)
	return err == nil && p.Signal(syscall.Signal(0)) == nil
}

func TestDemo(t *testing.T) {
	t.Parallel()
	tmp := t.TempDir()
	out := user{t: t}.with("TMPDIR="+tmp, "KVD_HISTORY=not for the demo's nodes").run("kvd", "demo").ok()
	story := `(?s)alice=100 .*total=400.*committed \d+.*alice=90 .*zoe=110  total=400.*SIGKILL.*committed \d+.*alice=65 .*zoe=135  total=400.*hash alike`
	if !regexp.MustCompile(story).MatchString(out) {
		t.Errorf("the demo told another story:\n%s", out)
	}
	requireCleanedUp(t, tmp, out)
}

// interruptDemo runs the demo up to a line that holds phrase, calls then with
// that line, and presses Ctrl-C.
func interruptDemo(t *testing.T, phrase string, then func(line string)) {
	tmp := t.TempDir()
	cmd := user{t: t}.with("TMPDIR="+tmp).command("kvd", "demo", "--keep")
	pipe, err := cmd.StdoutPipe()
	check(t, err)
	cmd.Stderr = cmd.Stdout
	check(t, cmd.Start())
	var out strings.Builder
	lines := bufio.NewScanner(io.TeeReader(pipe, &out))
	for lines.Scan() {
		if strings.Contains(lines.Text(), phrase) {
			then(lines.Text())
			check(t, cmd.Process.Signal(os.Interrupt))
		}
	}
	if err := cmd.Wait(); err != nil || !strings.Contains(out.String(), phrase) {
		t.Fatalf("the demo ended with %v:\n%s", err, &out)
	}
	requireCleanedUp(t, tmp, out.String())
}

func TestDemoKeepsItsCluster(t *testing.T) {
	t.Parallel()
	interruptDemo(t, "export KVCTL_ENDPOINTS=", func(line string) {
		user{t: t}.with(strings.Fields(line)[1], "KVCTL_TIMEOUT=60s").kvctl("get", "zoe").prints("135\n")
	})
}

func TestDemoCleansUpWhenInterrupted(t *testing.T) {
	t.Parallel()
	interruptDemo(t, "3. Move", func(string) {})
}
