package docs

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

var examples = flag.Bool("examples", false, "run the examples, with the programs of make build")

const root = "../.."

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type page struct {
	name, text string
}

func pages(t *testing.T) (all []page) {
	paths, err := filepath.Glob(root + "/docs/*.md")
	must(t, err)
	for _, path := range append(paths, root+"/README.md", root+"/CONTRIBUTING.md") {
		text, err := os.ReadFile(path)
		must(t, err)
		all = append(all, page{strings.TrimPrefix(path, root+"/"), string(text)})
	}
	return all
}

var fence = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")

func (p page) blocks(language string) (blocks []string) {
	for _, match := range fence.FindAllStringSubmatch(p.text, -1) {
		if match[1] == language {
			blocks = append(blocks, match[2])
		}
	}
	return blocks
}

func TestEveryBlockIsOfAKnownKind(t *testing.T) {
	for _, p := range pages(t) {
		for _, match := range fence.FindAllStringSubmatch(p.text, -1) {
			run := slices.Contains([]string{"sh", "go", "textproto"}, match[1]) || match[1] == "console" && p.name == "docs/http.md"
			if !run && !slices.Contains([]string{"", "text", "json"}, match[1]) {
				t.Errorf("%s has a %s block, which nothing runs", p.name, match[1])
			}
		}
	}
}

func TestLinksLeadSomewhere(t *testing.T) {
	link, heading := regexp.MustCompile(`\]\(([^)#:]*)(?:#([^)]*))?\)`), regexp.MustCompile(`(?m)^#+ (.*)$`)
	anchor := func(title string) string {
		return strings.ReplaceAll(regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(title), ""), " ", "-")
	}
	for _, p := range pages(t) {
		for _, match := range link.FindAllStringSubmatch(fence.ReplaceAllString(p.text, ""), -1) {
			target := filepath.Join(root, p.name)
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(target), match[1])
			}
			_, err := os.Stat(target)
			text, _ := os.ReadFile(target) // a directory has none
			isTarget := func(h []string) bool { return anchor(h[1]) == match[2] }
			hasAnchor := match[2] == "" || slices.ContainsFunc(heading.FindAllStringSubmatch(string(text), -1), isTarget)
			if err != nil || !hasAnchor {
				t.Errorf("%s: the link %s is broken", p.name, match[0])
			}
		}
	}
}

// ports is the number that replaces 740 in the ports 7400 to 7409, so that no example
// meets a real node.
type ports int

func freePorts(t *testing.T) ports {
	taken := func(port int) bool {
		l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", fmt.Sprint("127.0.0.1:", port))
		return err != nil || l.Close() != nil
	}
	for range 100 {
		p := 1100 + rand.IntN(100)
		free := true
		for i := range 10 {
			free = free && !taken(10*p+i) && !taken(10*p+1000+i)
		}
		if free {
			return ports(p)
		}
	}
	t.Fatal("no ports are free")
	return 0
}

func (p ports) rewrite(text string) string {
	text = regexp.MustCompile(`\b740(\d\b|\$)`).ReplaceAllString(text, fmt.Sprint(int(p), "${1}"))
	return regexp.MustCompile(`\b840(\d\b|\$)`).ReplaceAllString(text, fmt.Sprint(int(p)+100, "${1}"))
}

// start runs a script in an empty directory. It and its children end with the test.
func (p ports) start(t *testing.T, script string) (wait func()) {
	t.Helper()
	bin, err := filepath.Abs(root + "/bin")
	must(t, err)
	dir := t.TempDir()
	log, err := os.Create(filepath.Join(t.TempDir(), "output"))
	must(t, err)
	must(t, os.Symlink(bin, filepath.Join(dir, "bin")))
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	cmd := exec.CommandContext(ctx, "bash", "-eux", "-o", "pipefail", "-c", p.rewrite(script))
	cmd.Dir = dir
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Env = []string{
		"PATH=" + bin + ":" + os.Getenv("PATH"), "HOME=" + dir,
		p.rewrite("KVD_LISTEN=127.0.0.1:7400"), p.rewrite("KVCTL_ENDPOINTS=127.0.0.1:7400"),
	}
	must(t, cmd.Start())
	t.Cleanup(func() {
		cancel()
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // they may all have ended
		_ = cmd.Wait()
		_ = log.Close()
	})
	return func() {
		t.Helper()
		if err := cmd.Wait(); err != nil {
			output, _ := os.ReadFile(log.Name())
			t.Fatalf("%v\n%s", err, output)
		}
	}
}
