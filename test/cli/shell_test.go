package cli_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/creack/pty"
)

// script pipes lines to a shell, and starts over if an election aborts them.
func (u user) script(lines string, args ...string) (r result) {
	u.t.Helper()
	eventually(u.t, "a script is not cut short", func() bool {
		r = u.piping(strings.NewReader(lines)).kvctl(append([]string{"shell"}, args...)...)
		return !r.failedCleanly() || !strings.Contains(r.stderr, ": line ")
	})
	return r
}

func TestShellScripts(t *testing.T) {
	t.Parallel()
	c, u := launch(t, 3)
	const transfer = "\ufeff# setup\r\nPUT alice 10\r\n\r\nBegin\r\nadd alice -1 --MIN 0 # pay\r\nsavepoint s\r\nput zoe 0\r\nrollback-to s\r\nkvctl put 'zoe' \"1 \\x21\"\r\nCOMMIT\r\nQuit\r\nput never 1"
	var utf16 strings.Builder
	for _, r := range transfer {
		utf16.Write([]byte{byte(r), byte(r >> 8)})
	}
	u.script("", saved(t, "transfer.kv", utf16.String())).finishes()
	const rows = "alice\t9\nzoe\t1 !\n"
	u.kvctl("scan").prints(rows)
	u.at(vacantAddress(t)).script("get alice\nget alice -o raw\n", "-o", "json", "--endpoints", c.Endpoints()[0]).prints(`{"key":"alice","value":"9"}` + "\n9")

	u.script("begin\nput alice 0\nget nobody\ncommit\n").fails(1, "line 3", "rolled back")
	u.script("begin\nadd alice -10 --min 0\ncommit\nput after 1\n").fails(6, "line 3")
	u.script("\nfrob\nput after 1\n").fails(2, "line 2", "frob")
	u.script("put a -\nput after 1\n").fails(2, "line 1", "standard input")
	u.script("begin\nbegin\n").fails(2, "line 2", "open already")
	u.script("commit\n").fails(2, "no transaction is open")
	u.with("KVCTL_TXN=").script("put after 1\n").fails(2, "KVCTL_TXN")
	cut := u.script("begin\nget alice --for-update\nput alice 0\n")
	cut.fails(3, "ended inside a transaction", "rolled back")
	u.kvctl("commit", strings.Fields(cut.stdout)[0]).fails(3)
	u.kvctl("scan").prints(rows)

	// Neither the end of the input nor an error undoes a prepare.
	for ending, code := range map[string]int{"": 0, "frob\n": 2} {
		r := u.script("begin\nadd count 1\nprepare\n" + ending)
		r.fails(code, "stays prepared")
		u.kvctl("commit", strings.Fields(r.stdout)[0]).ok()
	}
	u.script("begin\nadd count 1\nprepare\ncommit\n").finishes()
	u.kvctl("get", "count").prints("3\n")
}

// terminal is a shell on a pseudo-terminal.
type terminal struct {
	t      *testing.T
	cmd    *exec.Cmd
	keys   *os.File
	mu     sync.Mutex
	unread string
}

func (u user) terminal() *terminal {
	s := &terminal{t: u.t, cmd: u.with("TERM=xterm").command("kvctl", "shell")}
	var err error
	s.keys, err = pty.StartWithSize(s.cmd, &pty.Winsize{Rows: 24, Cols: 120})
	check(u.t, err)
	var reading sync.WaitGroup
	reading.Go(func() {
		for buffer := make([]byte, 4096); ; {
			n, err := s.keys.Read(buffer)
			if err != nil {
				return
			}
			s.mu.Lock()
			s.unread += string(buffer[:n])
			s.mu.Unlock()
		}
	})
	u.t.Cleanup(func() {
		_ = s.cmd.Process.Kill()
		_ = s.cmd.Wait()
		reading.Wait()
		_ = s.keys.Close()
		if u.t.Failed() {
			u.t.Logf("left on the screen: %q", s.unread)
		}
	})
	s.press("", `kvd> `)
	return s
}

// press types keys, waits for the screen to match a pattern, and returns its first group.
func (s *terminal) press(keys, pattern string) (group string) {
	s.t.Helper()
	_, err := s.keys.WriteString(keys)
	check(s.t, err)
	eventually(s.t, "the screen shows "+pattern, func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		match := regexp.MustCompile(`(?s)` + pattern + `()`).FindStringSubmatchIndex(s.unread)
		if match != nil {
			group = s.unread[match[2]:match[3]]
			s.unread = s.unread[match[1]:]
		}
		return match != nil
	})
	return group
}

func (s *terminal) exits(code int) {
	s.t.Helper()
	_ = s.cmd.Wait()
	if s.cmd.ProcessState.ExitCode() != code {
		s.t.Fatalf("the shell ended with %v; want exit %d", s.cmd.ProcessState, code)
	}
}

const (
	begun        = `\n(\w{48})\r\n.*kvd \(txn \.\.\w{6}\)> `
	openPrompt   = `\n[^\n]*kvd \(txn \.\.\w{6}\)> `
	failedPrompt = `.*kvd \(failed[ .\w]*\)> `
)

func TestShellOnATerminal(t *testing.T) {
	t.Parallel()
	_, u := launch(t, 1) // without elections, so that each answer is certain
	history := filepath.Join(t.TempDir(), "history")
	u = u.with("KVCTL_HISTORY=" + history)
	s := u.terminal()
	s.press("PU\talice 10 --if-a\t-o j\t\r", `"committed".*kvd> `)
	s.press("put half typed\x03", `\^C.*kvd> `)
	s.press(" put secret 1\r", `committed.*kvd> `)

	// Neither a begin that fails nor an abort from outside leads to autocommit.
	s.press("begin --readonly\r", `unknown flag`+failedPrompt)
	s.press("put alice 1\r", `not run`+failedPrompt)
	s.press("rollback\r", `\n[^\n]*kvd> `)
	id := s.press("begin\r", begun)
	s.press("get nobody\r", `key not found.*`+openPrompt)
	u.kvctl("abort", id).ok()
	s.press("put alice 2\r", `rolled back`+failedPrompt)
	s.press("put alice 3\r", `not run`+failedPrompt)
	s.press("commit\r", `nothing of it was applied`+failedPrompt)

	// Ctrl-C ends a wait for a lock.
	holder := u.kvctl("begin").ok()
	u.kvctl("get", "alice", "--for-update", "--txn", holder).ok()
	s.press("begin\r", begun)
	s.press("get alice --timeout 1h\r", `\n`)
	eventually(t, "the shell waits", func() bool { return strings.Contains(u.kvctl("status", "-o", "json").ok(), `"waiting":1`) })
	s.press("\x03", `cancelled`+failedPrompt)
	u.kvctl("abort", holder).ok()
	s.press("abort\r", `aborted.*kvd> `)
	s.press("get alice\r", `\n10\r\n.*kvd> `)
	s.press("\x04", ``)
	s.exits(0)

	if text, err := os.ReadFile(history); !strings.HasPrefix(string(text), "put alice 10 --if-absent -o json \nbegin --readonly\n") {
		t.Fatalf("the history is %q (%v)", text, err)
	}
	s = u.terminal()
	s.press("\x1b[A\r", `\n10\r\n.*kvd> `)
	id = s.press("begin\r", begun)
	s.press("put alice 4\r", openPrompt)
	check(t, s.cmd.Process.Signal(syscall.SIGTERM))
	s.press("", `rolled back`)
	s.exits(3)
	u.kvctl("commit", id).fails(3)
	u.kvctl("scan").prints("alice\t10\nsecret\t1\n")
}

func TestCompletion(t *testing.T) {
	t.Parallel()
	for line, want := range map[string]string{
		"kvctl sh":                "shell\t",
		"kvctl get -o ":           "text\njson\nraw\n:4\n",
		"kvctl export --format ":  "jsonl\ncsv\ntsv\n:4\n",
		"kvctl get ":              ":4\n", // no files
		"kvctl import ":           ":0\n", // files
		"kvd serve --log-level ":  "debug\ninfo\nwarn\nerror\n:4\n",
		"kvd serve --data-dir ":   ":16\n", // directories
		"kvctl scan --keys":       "--keys-only\t",
		"kvctl bench --workload ": "transfer\noptimistic\nguarded\nput\nget\n:4\n",
	} {
		words := strings.Split(line, " ")
		if r := (user{t: t}).run(words[0], append([]string{"__complete"}, words[1:]...)...); !strings.Contains(r.finishes(), want) {
			t.Errorf("want %q from %s", want, r)
		}
	}
}
