package cli_test

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"
)

// attempt is one try at a scenario on keys of its own, a on the first shard and
// z on the second. An election may abort any transaction, or cost a commit its
// trace; the attempt is then void, and its remaining steps do nothing.
type attempt struct {
	users []user // one for each node
	a, z  string
	calls int
	void  bool
}

// do runs a command, each time through the next node. It requires an exit code,
// and output that matches pattern.
func (x *attempt) do(code int, pattern string, args ...string) string {
	if x.void {
		return ""
	}
	x.calls++
	u := x.users[x.calls%len(x.users)]
	u.t.Helper()
	r := u.kvctl(args...)
	if r.code != code || !regexp.MustCompile(pattern).MatchString(r.stdout+r.stderr) {
		traceLost := r.code == code && (strings.Contains(r.stdout, "no steps") || strings.Contains(r.stdout, `"trace":[]`))
		x.void = r.failedCleanly() || traceLost
		if !x.void {
			u.t.Fatalf("want exit %d and %q from %s", code, pattern, r)
		}
		u.t.Logf("starting over after %s", r)
	}
	return strings.TrimSpace(r.stdout)
}

func (x *attempt) begin(flags ...string) string {
	return x.do(0, `^\w+\n$`, append([]string{"begin"}, flags...)...)
}

// in runs a command that prints nothing inside a transaction.
func (x *attempt) in(id string, args ...string) { x.do(0, `^$`, append(args, "--txn", id)...) }

func (x *attempt) has(key, value string) { x.do(0, "^"+value+"\n$", "get", key) }

func TestToolbox(t *testing.T) {
	t.Parallel()
	c, u := launch(t, 3)
	for name, scenario := range map[string]func(*testing.T, *attempt){
		"conditions": conditions, "savepoints": savepoints, "optimistic": optimistic, "trace": trace, "prepare": prepare,
	} {
		t.Run(name, func(t *testing.T) {
			u, tries := user{t: t, env: u.env}, 0
			eventually(t, "no election interferes", func() bool {
				tries++
				x := &attempt{a: fmt.Sprint("a", name, tries), z: fmt.Sprint("z", name, tries)}
				for _, n := range c.Nodes {
					x.users = append(x.users, u.at(n.Address))
				}
				scenario(t, x)
				return !x.void
			})
		})
	}
}

func conditions(_ *testing.T, x *attempt) {
	x.do(0, "^committed", "add", x.a, "-5")
	x.do(0, "^committed", "add", x.a, "-5", "--min", "-10")
	x.do(6, `key "`+x.a+`" would be -15, below the minimum of -10`, "add", x.a, "-5", "--min", "-10")
	x.do(6, "already exists", "put", x.a, "1", "--if-absent")
	x.do(6, "another value", "del", x.a, "--if-value", "")
	x.do(6, regexp.QuoteMeta(`key "z\x0a\x1b[2J\\" does not exist`), "put", `z\x0a\x1b[2J\\`, "v", "--if-exists")
	x.do(0, "^committed", "put", x.a, "ten", "--if-value", "-10")
	id := x.begin()
	x.in(id, "put", x.z, "1", "--if-absent")
	x.in(id, "add", x.a, "1")
	x.do(6, "does not hold a decimal", "commit", id)
	x.do(1, "not found", "get", x.z)
	x.has(x.a, "ten")
}

func savepoints(_ *testing.T, x *attempt) {
	id := x.begin()
	x.in(id, "put", x.a, "1")
	x.in(id, "savepoint", "leg")
	x.in(id, "put", x.z, "1", "--if-exists")
	x.in(id, "rollback-to", "leg")
	x.in(id, "add", x.a, "2")
	x.in(id, "release", "leg")
	x.do(2, `no savepoint "leg"`, "rollback-to", "leg", "--txn", id)
	x.do(0, "^committed", "commit", id)
	x.has(x.a, "3")
	x.do(1, "not found", "get", x.z)
}

func optimistic(_ *testing.T, x *attempt) {
	id := x.begin("--optimistic")
	x.do(1, "not found", "get", x.a, "--txn", id)
	x.do(0, "^committed", "put", x.a, "1") // would wait for a locking reader
	x.in(id, "put", x.z, "1")
	x.do(3, `another transaction wrote key "`+x.a+`"`, "commit", id)
	x.do(1, "not found", "get", x.z)
}

func trace(t *testing.T, x *attempt) {
	transfer := func() string {
		id := x.begin()
		x.in(id, "add", x.a, "-5", "--min", "-5")
		x.in(id, "add", x.z, "5")
		return id
	}
	x.do(0, `^committed \d+\nSTEP.*\n(seal +shard [12] .*#.*\n){2}timestamp +catalog .*\n(vote +shard [12] +\d+ .*#.* yes\n){2}decide +coordinator 1 +\d+ .*#\| commit\n$`,
		"commit", transfer(), "--trace")
	x.do(6, `(?s)^aborted\n.*seal +shard 1 [^\n]* refused\n.*below the minimum`, "commit", transfer(), "--trace")
	out := x.do(6, `^{"outcome":"aborted","cause":"condition","key":"`+x.a+`","trace":\[{"stage":"seal"`, "commit", transfer(), "--trace", "-o", "json")
	if !x.void && !json.Valid([]byte(out)) {
		t.Errorf("not one JSON value: %s", out)
	}
}

func prepare(t *testing.T, x *attempt) {
	id := x.begin()
	x.in(id, "put", x.a, "9")
	x.in(id, "put", x.z, "11")
	x.do(0, "^prepared "+id+"\n$", "prepare", id)
	x.do(0, "^prepared "+id+"\n$", "prepare", id)
	x.do(5, "(?s)^unknown "+id+".*is prepared.*'kvctl commit' or 'kvctl abort'", "resolve", id)
	x.do(0, id+"\n", "txns", "--prepared")
	if !x.void {
		row := regexp.MustCompile(id + ` +prepared .*\n  shard 1: holds exclusive "` + x.a + `"\n  shard 2: holds exclusive "` + x.z + `"\n`)
		eventually(t, "txns shows its locks", func() bool { return row.MatchString(x.users[0].kvctl("txns").stdout) })
	}
	x.do(0, "^"+x.do(0, "^committed", "commit", id)+"\n$", "commit", id)
	x.do(7, "committed", "abort", id)

	id = x.begin()
	x.in(id, "put", x.a, "0")
	x.do(0, "^prepared", "prepare", id)
	x.do(0, "^aborted", "abort", id)
	x.do(3, "aborted by its caller", "commit", id)
	x.has(x.a, "9")
	x.has(x.z, "11")
}
