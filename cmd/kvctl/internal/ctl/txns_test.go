package ctl

import (
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/kvd-db/kvd/coordinator"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// watcher drives a cluster of three nodes and two shards through node 1, and
// watches its list of transactions.
type watcher struct {
	*testing.T
	cluster *sim.Cluster
	session *Session
	work    sync.WaitGroup
}

func watching(t *testing.T, fn func(*watcher)) {
	simtest.Virtual(t, sim.Config{Init: wire.InitRequest{SplitAt: [][]byte{[]byte("n")}}}, func(t *testing.T, cluster *sim.Cluster) {
		c, err := cluster.Client(t.Context(), 1)
		w := &watcher{T: t, cluster: cluster, session: &Session{client: c}}
		w.ok(err)
		t.Cleanup(w.session.Close)
		t.Cleanup(w.work.Wait)
		fn(w)
	})
}

func (w *watcher) ok(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

// begin returns a session inside a transaction that has put the keys.
func (w *watcher) begin(keys ...string) *Session {
	s := &Session{client: w.session.client, Timeout: time.Minute}
	_, err := s.Begin(w.Context(), wire.BeginRequest{})
	w.ok(err)
	for _, key := range keys {
		_, err := s.Write(w.Context(), txn.Write{Op: txn.Put, Key: []byte(key)})
		w.ok(err)
	}
	return s
}

// lock returns once the transaction has the key's lock, or is queued for it.
func (w *watcher) lock(s *Session, key string) {
	w.work.Go(func() { _, _ = s.Get(w.Context(), []byte(key), Read{ForUpdate: true}) })
	w.sees(Text, s.Txn.String()+` .*\n(  .*\n)*  .*exclusive `+regexp.QuoteMeta(txn.Quote([]byte(key))))
}

// sees waits for a listing that matches pattern.
func (w *watcher) sees(format Format, pattern string) *wire.TransactionsReply {
	w.Helper()
	var out strings.Builder
	for range 200 {
		out.Reset()
		list, err := w.session.Transactions(w.Context())
		w.ok(err)
		p := NewPrinter(&out, format)
		w.ok(p.Transactions(list))
		w.ok(p.Flush())
		if regexp.MustCompile(pattern).MatchString(out.String()) {
			return list
		}
		tasks.Sleep(w.Context(), 100*time.Millisecond)
	}
	w.Fatalf("want %s in:\n%.3000s", pattern, &out)
	return nil
}

func TestTxnsShowsWhoBlocksWhom(t *testing.T) {
	watching(t, func(w *watcher) {
		w.sees(Text, "^no transactions\n$")
		first, second, third := w.begin("x", "yz"), w.begin(), w.begin()
		w.ok(first.Scan(w.Context(), txn.Query{Range: txn.Prefix([]byte("p"))}, cli.Time{}, func(txn.Pair) error { return nil }))
		for _, key := range []string{"a\x1b", "b", "c", "d"} {
			w.lock(first, key)
		}
		_, _ = first.Get(w.Context(), []byte("e"), Read{})
		w.lock(second, "b")
		w.lock(third, "b")
		a, b, c := first.Txn.String(), second.Txn.String(), third.Txn.String()
		w.sees(Text, "\n"+a+` +open +locking +2\.\ds +[12]\.\ds +1 +2 \(3 B\)
  shard 1: holds exclusive "a\\x1b", exclusive "b", exclusive "c", exclusive "d", and 1 more
  shard 2: holds shared \["p", "q"\)
`+b+` +waiting .*
  shard 1: waits for exclusive "b", blocked by `+a+"\n"+c+` +waiting .*
  shard 1: waits for exclusive "b", blocked by `+a+", "+b+"\n$")
		w.sees(JSON, `"waits_for":{"exclusive":true,"key":"b"},"blocked_by":\["`+a+`"\]`)
		for _, s := range []*Session{first, second, third} {
			w.ok(s.Abort(w.Context(), s.Txn))
		}
		w.sees(JSON, `^{"transactions":\[\],"truncated":false,"silent_node_ids":\[\],"leaderless_group_names":\[\]}`)
	})
}

func TestTxnsShowsDoubt(t *testing.T) {
	watching(t, func(w *watcher) {
		prepared, s := w.begin("held"), w.begin("alice", "zoe")
		w.ok(prepared.Prepare(w.Context(), prepared.Txn))
		w.cluster.PauseAt(failpoint.CoordinatorAfterPrepare, 0)
		w.work.Go(func() { _, _ = s.Commit(w.Context(), s.Txn) })
		locks := ` .*\n  shard 1: holds exclusive "alice"\n  shard 2: holds exclusive "zoe"\n`
		w.sees(Text, s.Txn.String()+" +in_doubt"+locks)
		w.cluster.Intercept(sim.Match{Methods: []rpc.MethodID{coordinator.Ask.ID}}, sim.Drop)
		w.sees(Text, s.Txn.String()+" +blocked"+locks+"  its coordinator is out of reach")

		w.cluster.Node(2).Crash()
		w.cluster.Node(3).Crash()
		w.sees(Text, prepared.Txn.String()+` +prepared .*\n  shard 1: holds exclusive "held"\n`+s.Txn.String()+" +in_doubt"+locks+
			"incomplete: node 2 did not answer\n.*node 3.*\n.*of shard 1, shard 2, coordinator 1\n")
	})
}

func TestTxnsIsBoundedAndKeepsWhatIsStuck(t *testing.T) {
	watching(t, func(w *watcher) {
		for range wire.MaxListed {
			w.begin()
		}
		holder, waiter, key := w.begin(), w.begin(), strings.Repeat("k", txn.MaxKeyBytes)
		if _, err := holder.Get(w.Context(), []byte(key), Read{}); ExitCode(err) != ExitNotFound {
			w.Fatal(err)
		}
		w.lock(waiter, key)
		list := w.sees(Text, "incomplete: there is more than fits")
		first, second := list.Transactions[0], list.Transactions[1]
		if len(list.Transactions) != wire.MaxListed || first.ID != holder.Txn || second.ID != waiter.Txn || first.Node != 1 || second.Node != 1 {
			w.Fatalf("%d transactions, led by %+v and %+v", len(list.Transactions), first, second)
		}
		if lock := second.Holdings[0].Wants; !lock.Truncated || len(lock.Key) != wire.MaxListedKeyBytes {
			w.Errorf("the long key is listed as %+v", lock)
		}
	})
}

func TestAReadBehindAPreparedTransactionPointsAtTxns(t *testing.T) {
	watching(t, func(w *watcher) {
		prepared := w.begin("alice")
		w.ok(prepared.Prepare(w.Context(), prepared.Txn))
		if _, err := w.session.Get(w.Context(), []byte("alice"), Read{}); ExitCode(err) != ExitUnavailable || !strings.Contains(Explain(err), "kvctl txns") {
			w.Fatal(err)
		}
	})
}
