package cli_test

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/txn"
)

// These tests use one node, where no election can abort a transaction.

func TestReadsAndWrites(t *testing.T) {
	t.Parallel()
	_, u := launch(t, 1)
	first := strings.TrimPrefix(u.kvctl("put", "alice", "1").ok(), "committed ")
	for _, pair := range [][2]string{{"alice", "-5"}, {"amy", ""}, {`b\x00\xFF`, "é\t\\\\\x1b[0m"}, {"zoe", `\x2d`}} {
		u.kvctl("put", pair[0], pair[1]).ok()
	}
	u.kvctl("get", "alice").prints("-5\n")
	u.kvctl("get", "alice", "--for-update").prints("-5\n")
	u.kvctl("get", "amy").prints("\n")
	u.kvctl("get", "nobody").fails(1, "not found", "nobody")
	u.kvctl("get", `b\x00\xff`).prints(`é\x09\\\x1b[0m` + "\n")
	u.kvctl("get", `b\x00\xff`, "-o", "raw").prints("é\t\\\x1b[0m")
	u.with("KVCTL_OUTPUT=json").kvctl("get", "amy").prints(`{"key":"amy","value":""}` + "\n")

	nanos, err := strconv.ParseInt(first, 10, 64)
	check(t, err)
	u.kvctl("get", "alice", "--at", first).prints("1\n")
	u.kvctl("scan", "--at", time.Unix(0, nanos).Format(time.RFC3339Nano)).prints("alice\t1\n")
	u.kvctl("get", "alice", "--at", "-5m").fails(1)
	u.kvctl("get", "alice", "--at", "-2h").fails(7, "too old", "--history")
	u.kvctl("scan", "--at", "2200-01-01T00:00:00Z").fails(2, "future")

	u.kvctl("scan", "--keys-only").prints("alice\namy\nb\\x00\\xff\nzoe\n")
	u.kvctl("scan", "--prefix", "a").prints("alice\t-5\namy\t\n")
	u.kvctl("scan", "--from", "amy", "--to", "zoe", "--keys-only", "--reverse").prints("b\\x00\\xff\namy\n")
	u.kvctl("scan", "--reverse", "--limit", "1", "-o", "json").prints(`{"key":"zoe","value":"-"}` + "\n")
	u.kvctl("del", "--prefix", "").fails(2, "--all")
	u.kvctl("del", "--prefix", "a").ok()
	u.kvctl("del", `b\x00\xff`).ok()
	u.kvctl("del", "nobody").ok()
	u.kvctl("scan").prints("zoe\t-\n")
	u.kvctl("del", "--all").ok()
	u.kvctl("scan").prints("")
}

func TestTransactionsAcrossCalls(t *testing.T) {
	t.Parallel()
	_, u := launch(t, 1)
	u.kvctl("put", "alice", "1").ok()
	reader, id := u.kvctl("begin", "--read-only").ok(), u.kvctl("begin").ok()
	inside := u.with("KVCTL_TXN=" + id)
	inside.kvctl("get", "alice", "--for-update").prints("1\n")
	if locks := inside.status().Shards[0].Locks; locks != 1 {
		t.Errorf("status shows %d locks, want 1", locks)
	}
	inside.kvctl("del", "alice").prints("")
	inside.kvctl("put", "zoe", "2").prints("")
	inside.kvctl("get", "alice").fails(1)
	inside.kvctl("get", "alice", "--at", "-1s").fails(2, "inside a transaction")
	inside.kvctl("scan").prints("zoe\t2\n")
	u.kvctl("scan").prints("alice\t1\n")
	committed := inside.kvctl("commit").ok()
	u.kvctl("commit", "--txn", id).prints(committed + "\n")
	u.kvctl("resolve", id, "-o", "json").prints(fmt.Sprintf(`{"outcome":"committed","timestamp":%q}`+"\n", strings.Fields(committed)[1]))
	inside.kvctl("put", "zoe", "3").fails(7, "already finished", "begin a new one")
	inside.kvctl("abort").fails(7, "committed")

	u.kvctl("scan", "--txn", reader).prints("alice\t1\n")
	u.kvctl("put", "--txn", reader, "zoe", "4").fails(2, "read-only")
	u.kvctl("commit", reader).ok()
	u.kvctl("scan").prints("zoe\t2\n")
}

func TestTransactionsThatDoNotCommit(t *testing.T) {
	t.Parallel()
	_, u := launch(t, 1)
	begin := func(args ...string) string {
		id := u.kvctl(append([]string{"begin"}, args...)...).ok()
		u.kvctl("put", "--txn", id, "alice", "1").ok()
		return id
	}
	id := begin()
	u.kvctl("rollback", id).prints("aborted\n")
	u.kvctl("abort", id).prints("aborted\n")
	u.kvctl("get", "--txn", id, "alice").fails(7, "rolled back")
	u.kvctl("commit", id).fails(3, "rolled back")

	id = begin()
	r := u.kvctl("resolve", id)
	r.fails(3)
	if r.stdout != "aborted\n" {
		t.Error(r)
	}
	u.kvctl("commit", id).fails(3)

	idle := u.kvctl("begin", "--idle-timeout", "1s").ok()
	eventually(t, "the idle transaction ends", func() bool {
		return strings.Contains(u.kvctl("status", "-o", "json").ok(), `"open_transactions":0`)
	})
	u.kvctl("commit", idle).fails(3, "idle")

	real, err := txn.ParseID(id)
	check(t, err)
	u.kvctl("put", "--txn", txn.NewID(real.Birth(), 1, txn.Traits{}).String(), "alice", "1").fails(3, "did not commit")
	u.kvctl("commit", txn.NewID(real.Birth(), 9, txn.Traits{}).String()).fails(2, "not begun on this cluster")
	u.kvctl("scan").prints("")
}

func TestLargestValuesAndStreaming(t *testing.T) {
	t.Parallel()
	c, u := launch(t, 1)
	key, value := strings.Repeat("k", txn.MaxKeyBytes), bytes.Repeat([]byte("\x00\n\xffv"), txn.MaxValueBytes/4)
	for _, key := range []string{"a", key, "z"} {
		u.piping(bytes.NewReader(value)).kvctl("put", key, "-").ok()
	}
	u.kvctl("get", key, "-o", "raw").prints(string(value))

	// The scan is held up by its reader, so it cannot have fetched the last row
	// when the node dies, and must not pass for complete.
	scan := u.with("KVCTL_TIMEOUT=").command("kvctl", "scan", "-o", "raw")
	pipe, err := scan.StdoutPipe()
	check(t, err)
	check(t, scan.Start())
	rows := bufio.NewReader(pipe)
	_, err = rows.Peek(1)
	check(t, err)
	c.Kill()
	size, err := io.Copy(io.Discard, rows)
	check(t, err)
	err = scan.Wait()
	if scan.ProcessState.ExitCode() != 4 || size >= 3*txn.MaxValueBytes {
		t.Errorf("the scan printed %d bytes and ended with %v; want a part, and exit 4", size, err)
	}
}
