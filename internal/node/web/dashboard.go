package web

import (
	"cmp"
	"context"
	"embed"
	"encoding/json"
	"net/http"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/node/metrics"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

//go:embed assets
var assets embed.FS

// The bounds on what one refresh of the page carries.
const (
	shownKeyBytes     = 64
	shownTransactions = 50
)

// Overview is what the dashboard shows.
type Overview struct {
	Status *wire.StatusReply
	// Activity has an entry for each node that answered.
	Activity     map[txn.NodeID]*metrics.Activity
	Transactions *wire.TransactionsReply
}

func serveAsset(w http.ResponseWriter, r *http.Request) {
	http.ServeFileFS(w, r, assets, "assets/"+cmp.Or(r.PathValue("asset"), "index.html"))
}

func serveState(overview func(context.Context) (*Overview, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		o, err := overview(r.Context())
		if err != nil {
			http.Error(w, txn.Detail(err), http.StatusServiceUnavailable)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(newState(o)) // fails only if the page has gone
	}
}

// state is an Overview as the page reads it. Only the page may rely on it. Keys
// are escaped as kvctl escapes them, and times are in seconds.
type state struct {
	Cluster       string       `json:"cluster"`
	Health        health.State `json:"health"`
	Summary       string       `json:"summary"`
	Notes         []string     `json:"notes"`
	LatencyBounds []float64    `json:"latencyBounds"`
	Nodes         []nodeState  `json:"nodes"`
	Shards        []groupState `json:"shards"`
	// Services are the coordinators and the catalog.
	Services []groupState `json:"services"`
	Stuck    []stuckState `json:"stuck"`
	// MoreStuck says that Stuck was cut short.
	MoreStuck bool `json:"moreStuck"`
}

type nodeState struct {
	ID       txn.NodeID     `json:"id"`
	Address  string         `json:"address"`
	Zone     string         `json:"zone"`
	State    string         `json:"state"`
	Live     bool           `json:"live"`
	Joining  bool           `json:"joining"`
	DiskLow  bool           `json:"diskLow"`
	Open     int            `json:"open"`
	Activity *activityState `json:"activity"`
}

type activityState struct {
	Uptime  float64      `json:"uptime"`
	Commits uint64       `json:"commits"`
	Aborts  uint64       `json:"aborts"`
	Latency []uint64     `json:"latency"`
	Recent  []traceState `json:"recent"`
}

type traceState struct {
	Ended  float64     `json:"ended"`
	Took   float64     `json:"took"`
	Result string      `json:"result"`
	Spans  []spanState `json:"spans"`
}

type spanState struct {
	Stage  txn.Stage   `json:"stage"`
	Group  txn.GroupID `json:"group"`
	Start  float64     `json:"start"`
	Took   float64     `json:"took"`
	Failed bool        `json:"failed"`
}

type groupState struct {
	ID       txn.GroupID  `json:"id"`
	Name     string       `json:"name"`
	Start    string       `json:"start"`
	End      string       `json:"end"`
	Leader   txn.NodeID   `json:"leader"`
	Replicas []txn.NodeID `json:"replicas"`
	Target   []txn.NodeID `json:"target"`
	Change   string       `json:"change"`
}

// stuckState is a transaction that waits, or that another waits for.
type stuckState struct {
	ID    string  `json:"id"`
	State string  `json:"state"`
	Age   float64 `json:"age"`
	// Shard and Keys name the lock that the transaction waits for or, failing that, one
	// that it holds.
	Shard txn.GroupID `json:"shard"`
	Keys  string      `json:"keys"`
}

func newState(o *Overview) state {
	report := health.Of(o.Status)
	s := state{
		Cluster:       o.Status.Cluster.String(),
		Health:        report.State(),
		Summary:       report.String(),
		Notes:         report.Notes(),
		LatencyBounds: metrics.LatencyBounds(),
		Stuck:         []stuckState{},
	}
	for _, n := range report.Nodes {
		s.Nodes = append(s.Nodes, newNode(n, o.Activity[n.ID]))
	}
	for _, g := range report.Shards {
		s.Shards = append(s.Shards, newGroup(g))
	}
	for _, g := range report.Coordinators {
		s.Services = append(s.Services, newGroup(g))
	}
	s.Services = append(s.Services, newGroup(report.Catalog))

	for _, t := range o.Transactions.Transactions {
		if !isStuck(t) {
			continue
		}
		if len(s.Stuck) == shownTransactions {
			s.MoreStuck = true
			break
		}
		s.Stuck = append(s.Stuck, newStuck(t))
	}
	return s
}

// isStuck reports whether a transaction waits, or keeps another waiting.
func isStuck(t wire.TxnStatus) bool {
	// Every two-phase commit is in doubt for a moment, which is not worth showing.
	brieflyInDoubt := t.State == wire.TxnInDoubt && t.Age < time.Second
	waits := t.State >= wire.TxnWaiting && !brieflyInDoubt
	return waits || t.Blocking
}

func newNode(n health.Node, activity *metrics.Activity) nodeState {
	return nodeState{
		ID:       n.ID,
		Address:  n.Address,
		Zone:     n.Zone,
		State:    n.State,
		Live:     n.Live,
		Joining:  n.Joining,
		DiskLow:  n.DiskLow,
		Open:     n.Open,
		Activity: newActivity(activity),
	}
}

func newGroup(g health.Group) groupState {
	return groupState{
		ID:       g.ID,
		Name:     g.Name,
		Start:    formatKey(g.Range.Start),
		End:      formatKey(g.Range.End),
		Leader:   g.Leader,
		Replicas: g.Replicas,
		Target:   g.Target,
		Change:   g.Change,
	}
}

func formatKey(key []byte) string {
	if len(key) > shownKeyBytes {
		return txn.Escape(key[:shownKeyBytes]) + "…"
	}
	return txn.Escape(key)
}

func newActivity(a *metrics.Activity) *activityState {
	if a == nil {
		return nil
	}
	s := &activityState{Uptime: a.Uptime.Seconds(), Commits: a.Commits, Aborts: a.Aborts, Latency: a.Latency, Recent: []traceState{}}
	for _, t := range a.Recent {
		trace := traceState{Ended: t.Ended.Seconds(), Took: t.Took.Seconds(), Result: t.Result}
		for _, span := range t.Spans {
			trace.Spans = append(trace.Spans,
				spanState{Stage: span.Stage, Group: span.Group, Start: span.Start.Seconds(), Took: span.Duration.Seconds(), Failed: span.Failed})
		}
		s.Recent = append(s.Recent, trace)
	}
	return s
}

func newStuck(t wire.TxnStatus) stuckState {
	s := stuckState{ID: t.ID.String(), State: t.State.String(), Age: t.Age.Round(time.Millisecond).Seconds()}
	if t.State < wire.TxnWaiting {
		s.State = "blocking"
	}
	for _, h := range t.Holdings {
		if h.Wants != nil {
			s.Shard, s.Keys = h.Shard, formatLock(*h.Wants)
			break
		}
		if s.Keys == "" && len(h.Sample) > 0 {
			s.Shard, s.Keys = h.Shard, formatLock(h.Sample[0])
		}
	}
	return s
}

func formatLock(l wire.ListedLock) string {
	if len(l.Key) > 0 {
		return formatKey(l.Key)
	}
	return "[" + formatKey(l.Range.Start) + ", " + formatKey(l.Range.End) + ")"
}
