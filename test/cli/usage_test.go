package cli_test

import (
	"crypto/rand"
	"strings"
	"testing"

	"github.com/kvd-db/kvd/txn"
)

// With no cluster to reach, exit 2 shows that the input was refused before connecting.
func TestBadInputIsRefusedBeforeConnecting(t *testing.T) {
	t.Parallel()
	u := user{t: t}.at(vacantAddress(t))
	id, long := txn.NewID(1, 1, txn.Traits{}).String(), strings.Repeat("k", txn.MaxKeyBytes+2)
	for _, c := range []struct {
		phrase string
		args   []string
	}{
		{"16 KiB", []string{"put", long, "v"}},
		{"16 KiB", []string{"get", long}},
		{"16 KiB", []string{"del", "--prefix", long}},
		{"16 KiB", []string{"scan", "--from", long}},
		{"16 KiB", []string{"init", "--split-at", long}},
		{"key is empty", []string{"put", "", "v"}},
		{"key is empty", []string{"init", "--split-at", "a,,b"}},
		{"at least 1", []string{"init", "--replicas", "0"}},
		{"needs a command", []string{"shard"}},
		{"unknown command", []string{"node", "drian", "1"}},
		{"usage: kvctl shard split KEY", []string{"shard", "split"}},
		{"key is empty", []string{"shard", "merge", ""}},
		{"16 KiB", []string{"shard", "split", long}},
		{"ids of two nodes", []string{"shard", "move", "1", "--to", "2"}},
		{`"-1" is not the id of a node`, []string{"node", "remove", "-1"}},
		{"not the id of a node", []string{"node", "drain", "4294967297"}},
		{"usage: kvctl put KEY", []string{"put", "k"}},
		{"bad escape", []string{"put", "k", `C:\dir`}},
		{"--txn is empty", []string{"put", "--txn", "", "k", "v"}},
		{"took the next word", []string{"put", "--txn", "alice", "9"}},
		{"needs the transaction id", []string{"commit"}},
		{"is empty", []string{"commit", ""}},
		{"not a transaction id", []string{"resolve", "1" + id[1:]}},
		{"one transaction id", []string{"abort", id, "--txn", txn.NewID(1, 1, txn.Traits{}).String()}},
		{"leave out --txn", []string{"begin", "--txn", id}},
		{"must be positive", []string{"begin", "--idle-timeout", "0"}},
		{"must be positive", []string{"get", "k", "--timeout", "-1s"}},
		{"not a time", []string{"get", "k", "--at", "5m"}},
		{"not both", []string{"get", "k", "--at", "-5m", "--for-update"}},
		{"not both", []string{"scan", "--prefix", "a", "--to", "b"}},
		{"negative", []string{"scan", "--limit", "-1"}},
		{"decimal 64-bit", []string{"add", "k", "1.5"}},
		{"decimal 64-bit", []string{"add", "k", "9223372036854775808"}},
		{"decimal 64-bit", []string{"add", "k", "1", "--min", "0x10"}},
		{"contradict", []string{"put", "k", "v", "--if-absent", "--if-value", ""}},
		{"about one key", []string{"del", "--prefix", "p", "--if-exists"}},
		{"run begin first", []string{"savepoint", "s"}},
		{"1 to 128 bytes", []string{"release", "", "--txn", id}},
		{"not both", []string{"begin", "--read-only", "--optimistic"}},
		{"only one of", []string{"del", "k", "--prefix", "p"}},
		{"text, json or raw", []string{"status", "-o", "xml"}},
		{"HOST:PORT", []string{"resolve", id, "--endpoints", "7400"}},
		{"unknown command", []string{"gte", "k"}},
		{`--\x1b`, []string{"get", "--\x1b[2J"}},
	} {
		r := u.kvctl(c.args...)
		r.fails(2, c.phrase)
		if r.stdout != "" {
			t.Error(r)
		}
	}
	u.piping(rand.Reader).kvctl("put", "k", "-").fails(2, "4 MiB")
	u.with("KVCTL_TXN=").kvctl("put", "k", "v").fails(2, "KVCTL_TXN is empty")
	u.with("KVCTL_TIMEOUT=soon").kvctl("get", "k").fails(2, "KVCTL_TIMEOUT")
}

func TestUnreachableCluster(t *testing.T) {
	t.Parallel()
	address, id := vacantAddress(t), txn.NewID(1, 1, txn.Traits{}).String()
	u := user{t: t}.at(address).with("KVCTL_TIMEOUT=200ms")
	for _, args := range [][]string{{"get", "k"}, {"put", "k", "v"}, {"scan"}, {"begin"}, {"status"}, {"check"}, {"init"}, {"node", "drain", "1"}} {
		u.kvctl(args...).fails(4, address, "--endpoints")
	}
	u.kvctl("abort", id).fails(4, "may still be open")
	for _, command := range []string{"commit", "resolve"} {
		r := u.kvctl(command, id)
		r.fails(5, "kvctl resolve "+id)
		if r.stdout != "unknown "+id+"\n" {
			t.Error(r)
		}
	}
}

func TestEveryHelpHasAnExample(t *testing.T) {
	t.Parallel()
	for name, commands := range map[string]string{"kvd": "serve demo", "kvctl": "init begin get put del scan commit abort resolve status check add savepoint rollback-to release prepare txns shard node"} {
		for command := range strings.FieldsSeq(commands) {
			_, examples, _ := strings.Cut(user{t: t}.run(name, command, "--help").ok(), "Examples:")
			if !strings.Contains(examples, name+" "+command) {
				t.Errorf("the help of %s %s shows no example of it", name, command)
			}
		}
	}
}
