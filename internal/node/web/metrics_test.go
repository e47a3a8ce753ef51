package web_test

import (
	"context"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/localcluster"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/node/metrics"
	"github.com/kvd-db/kvd/txn"
)

// metric returns the value of a series, or -1 if there is none.
func (u user) metric(series string) float64 {
	u.t.Helper()
	for line := range strings.Lines(u.get("/metrics").is(200).body) {
		if text, ok := strings.CutPrefix(line, series+" "); ok {
			value, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
			check(u.t, err)
			return value
		}
	}
	return -1
}

func (u user) awaitMetric(series string, least float64) {
	u.t.Helper()
	eventually(u.t, series+" has risen", func() bool { return u.metric(series) >= least })
}

func TestMetricsFollowTransactions(t *testing.T) {
	t.Parallel()
	u := visit(t, start(t, node.Config{}), nil).awaitReady()
	write := func(id string) string {
		u.call("Put", `{`+id+`, "key": %s, "value": %s}`, "a-secret", "secret").is(200)
		u.call("Put", `{`+id+`, "key": %s}`, "z-secret").is(200)
		return `{` + id + `}`
	}
	if body := u.call("Commit", write(u.begin())).is(200).body; strings.Contains(body, "KIND_SEAL") {
		t.Errorf("a sampled trace reached the client: %s", body)
	}
	for phase, count := range map[string]float64{"seal": 2, "timestamp": 1, "vote": 2, "decide": 1, "wait": 0} {
		if got := u.metric(`kvd_commit_phase_duration_seconds_count{phase="` + phase + `"}`); got != count {
			t.Errorf("%v spans of %s, want %v", got, phase, count)
		}
	}
	u.call("Rollback", write(u.begin())).is(200)
	u.call("Add", `{"key": %s, "delta": 1}`, "a-secret").is(400, "CONDITION_FAILED")

	older, younger := u.begin(), u.begin()
	u.call("Get", `{`+younger+`, "key": %s, "for_update": true}`, "a-secret").is(200)
	u.call("Commit", write(older)).is(200)
	u.call("Commit", `{`+younger+`}`).is(409)

	held := write(u.begin())
	u.call("Prepare", held).is(200)
	u.awaitMetric("kvd_held_transactions", 2)
	u.awaitMetric("kvd_held_oldest_age_seconds", 0.001)
	waiter := u.begin()
	t.Run("a wait for a lock", func(t *testing.T) {
		done := make(chan struct{})
		defer func() { <-done }()
		go func() {
			defer close(done)
			user{t, u.url, u.client}.call("Get", `{`+waiter+`, "key": %s}`, "z-secret")
		}()
		user{t, u.url, u.client}.awaitMetric("kvd_waiting_transactions", 1)
		user{t, u.url, u.client}.awaitMetric("kvd_lock_wait_oldest_age_seconds", 0.2)
		user{t, u.url, u.client}.call("Commit", held).is(200)
	})
	u.awaitMetric("kvd_lock_wait_duration_seconds_count", 1)

	for series, want := range map[string]float64{
		"kvd_commits_total": 2, "kvd_prepares_total": 1, "kvd_commit_duration_seconds_count": 5, "kvd_open_transactions": 1,
		`kvd_aborts_total{cause="rollback"}`: 1, `kvd_aborts_total{cause="condition"}`: 1, `kvd_aborts_total{cause="wounded"}`: 1,
		`kvd_aborts_total{cause="other"}`: 0, "kvd_led_groups": 4, "kvd_leaderless_groups": 0, "kvd_lock_wait_oldest_age_seconds": 0,
	} {
		if got := u.metric(series); got != want {
			t.Errorf("%s is %v, want %v", series, got, want)
		}
	}
	if text := u.get("/metrics").body; strings.Contains(text, "secret") {
		t.Errorf("a key or value is in:\n%s", text)
	}
}

func TestOnlyWhoAsksGetsTheTraceOfAFailure(t *testing.T) {
	t.Parallel()
	u := visit(t, start(t, node.Config{}), nil).awaitReady()
	for _, trace := range []bool{false, true} { // a node's first commit is always sampled
		id := u.begin()
		u.call("Add", `{`+id+`, "key": %s, "delta": -1, "min": 0}`, "a").is(200)
		body := u.call("Commit", `{`+id+`, "trace": `+strconv.FormatBool(trace)+`}`).is(400, "CONDITION_FAILED").body
		if strings.Contains(body, "KIND_SEAL") != trace {
			t.Errorf("with trace %v, got %s", trace, body)
		}
	}
	u.awaitMetric(`kvd_commit_phase_duration_seconds_count{phase="seal"}`, 2)
}

func TestHealthAndLagThroughFailures(t *testing.T) {
	t.Parallel()
	var addresses []string
	for range 3 {
		port, err := localcluster.ReservePort()
		check(t, err)
		t.Cleanup(port.Release)
		addresses = append(addresses, port.Address())
	}
	dir, as := authority(t)
	admin := as(certs.Principal{Name: "admin", Role: certs.Admin})
	var nodes []*node.Node
	for _, address := range addresses {
		nodes = append(nodes, start(t, node.Config{Listen: address, Join: addresses, Certs: dir}))
	}
	u, second := visit(t, nodes[0], admin), visit(t, nodes[1], admin)
	u.get("/healthz").is(200)
	u.get("/readyz").is(503, "kvctl init")
	u.get("/dashboard/state").is(503, "kvctl init")
	u.get("/metrics").is(200, "kvd_commits_total 0")
	u.send("POST", "/kvd.v1.Cluster/Init", nil).is(200)
	u.awaitReady().awaitMetric("kvd_elections_won_total", 1)
	eventually(t, "the dashboard hears from every node", func() bool { return strings.Count(u.get("/dashboard/state").body, `"uptime"`) == 3 })

	check(t, nodes[2].Close())
	eventually(t, "the stopped node lags", func() bool {
		const lag = `kvd_replica_lag_entries{follower="3"}`
		return u.call("Put", `{"key": %s}`, "a").status == 200 && max(u.metric(lag), second.metric(lag)) >= 5
	})
	u.awaitReady().awaitMetric("kvd_unreachable_nodes", 1)

	check(t, nodes[1].Close())
	u.get("/readyz").is(503)
	u.get("/healthz").is(200)
	u.awaitMetric("kvd_leaderless_groups", 3)
	u.get("/dashboard/state").is(200, `"live":false`)
}

func TestDrainingNodeIsNotReady(t *testing.T) {
	t.Parallel()
	n := start(t, node.Config{})
	u := visit(t, n, nil).awaitReady()
	n.Drain(t.Context())
	u.get("/readyz").is(503, "stopping")
}

func TestAlertsAndDocsNameRealMetrics(t *testing.T) {
	t.Parallel()
	dir, as := authority(t)
	n := start(t, node.Config{Certs: dir, FS: vfs.Default})
	exposed := visit(t, n, as(certs.Principal{Name: "scraper", Role: certs.ReadOnly})).awaitReady().get("/metrics").is(200).body
	// A lone node has no follower. TestHealthAndLagThroughFailures sees this one.
	exposed += "# TYPE kvd_replica_lag_entries gauge\n"
	name := regexp.MustCompile(`kvd_[a-z_]+`)
	rules, err := os.ReadFile("../../../deploy/alerts.yml")
	check(t, err)
	manual, err := os.ReadFile("../../../docs/monitoring.md")
	check(t, err)
	if !name.Match(rules) {
		t.Error("the rules name no metric")
	}
	for _, used := range name.FindAllString(string(rules)+string(manual), -1) {
		// A histogram's sum and count are series without a type of their own.
		if !strings.Contains(exposed, "# TYPE "+used+" ") && !strings.Contains(exposed, "\n"+used+" ") {
			t.Errorf("there is no metric %s", used)
		}
	}
	for _, match := range regexp.MustCompile(`# TYPE (kvd_\w+)`).FindAllStringSubmatch(exposed, -1) {
		if !strings.Contains(string(manual), "`"+match[1]) {
			t.Errorf("%s is not in the manual", match[1])
		}
	}
}

func TestUndecidedCommitIsInDoubt(t *testing.T) {
	t.Parallel()
	stalled, resume := context.WithCancel(t.Context())
	u := visit(t, start(t, node.Config{Failpoints: func(point failpoint.Point, _ txn.GroupID, _ txn.ID) {
		if point == failpoint.CoordinatorAfterPrepare {
			<-stalled.Done()
		}
	}}), nil).awaitReady()
	id := u.begin()
	u.call("Put", `{`+id+`, "key": %s}`, "a<b>").is(200)
	u.call("Put", `{`+id+`, "key": %s}`, "z").is(200)
	var committing sync.WaitGroup
	defer committing.Wait()
	defer resume()
	committing.Go(func() { u.call("Commit", `{`+id+`}`) })
	u.awaitMetric("kvd_in_doubt_transactions", 2)
	u.awaitMetric("kvd_in_doubt_oldest_age_seconds", 1)
	u.get("/dashboard/state").is(200, `"state":"in_doubt"`, `"keys":"a\u003cb\u003e"`)
	resume()
	eventually(t, "nothing is in doubt", func() bool { return u.metric("kvd_in_doubt_oldest_age_seconds") == 0 })
}

// BenchmarkRecorder is what measuring adds to a commit that is not traced.
func BenchmarkRecorder(b *testing.B) {
	r := metrics.NewRecorder()
	for b.Loop() {
		start := time.Now()
		r.Sample(start)
		r.Ended(nil, false)
		r.Timed(time.Since(start), nil, nil)
	}
}
