// Package liveness has each node ping the others, and draws from their answers
// what no single node can be trusted to know: who is up, what time it is, and
// how much of the past somebody still needs. None of it affects safety.
package liveness

import (
	"context"
	"log/slog"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

const (
	pingPeriod  = 200 * time.Millisecond
	pingTimeout = 600 * time.Millisecond
	// liveFor is how long after its last answer a node counts as up.
	liveFor = 1500 * time.Millisecond
	// rememberFor is how long a silent node's last report is still heeded.
	rememberFor = 10 * time.Second
)

// Config is what a Monitor needs from its node.
type Config struct {
	Peers     *rpc.Peers
	Directory *catalog.Directory
	Tasks     *tasks.Group
	// Address and Zone are this node's.
	Address, Zone string
	Logger        *slog.Logger
	// Wall is this node's clock.
	Wall func() time.Time
	// Report describes this node. The monitor fills in what it knows itself.
	Report func() Report
}

// Monitor is one node's view of all nodes, itself included.
type Monitor struct {
	config  Config
	started time.Time

	mu       sync.RWMutex
	topology *catalog.Topology
	pinging  bool
	nodes    map[txn.NodeID]*observation
	offset   time.Duration // from the time since started to the majority's clock
	issued   txn.Timestamp
	floor    timeFloor
	informed bool // whether word has come from a leader of the catalog
}

type observation struct {
	stop   context.CancelFunc // its pings, once they have started
	known  time.Time
	report Report
	at     time.Time // zero if it has never answered
	direct bool
	down   bool // the last ping failed
}

func (o *observation) within(d time.Duration) bool { return !o.at.IsZero() && time.Since(o.at) < d }
func (o *observation) live() bool                  { return !o.down && o.within(liveFor) }

// New registers the answer to pings.
func New(config Config) *Monitor {
	m := &Monitor{config: config, started: time.Now(), nodes: make(map[txn.NodeID]*observation)}
	pingMethod.Handle(&config.Peers.Mux, func(_ context.Context, h rpc.Header, req *ping) (*Report, error) {
		config.Peers.Locate(h.From, req.Address)
		report := m.describe()
		if t := config.Directory.Topology(); t.Version > req.Version {
			report.Topology = t.Encode()
		}
		return report, nil
	})
	return m
}

// List makes the monitor watch the nodes of a topology, and no others.
func (m *Monitor) List(t *catalog.Topology) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.topology = t
	m.list()
}

func (m *Monitor) list() {
	t := m.topology
	for node, o := range m.nodes {
		if t.Node(node) == nil && node != m.config.Peers.Self() {
			if delete(m.nodes, node); o.stop != nil {
				o.stop()
			}
		}
	}
	for _, node := range t.Nodes {
		if m.nodes[node.ID] == nil {
			m.nodes[node.ID] = &observation{known: time.Now()}
		}
		if o := m.nodes[node.ID]; m.pinging && o.stop == nil {
			var ctx context.Context
			ctx, o.stop = context.WithCancel(m.config.Tasks.Context())
			m.config.Tasks.Go(func() { m.watch(ctx, node.ID) })
		}
	}
}

// Start begins the pings. It follows the first List.
func (m *Monitor) Start() {
	m.record(m.config.Peers.Self(), m.describe(), true)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.pinging = true
	m.list()
}

func (m *Monitor) watch(ctx context.Context, node txn.NodeID) {
	// The pause is short at first, as nodes often start together.
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, pingPeriod) {
		if m.ping(ctx, node); !tasks.Sleep(ctx, pause) {
			return
		}
	}
}

func (m *Monitor) describe() *Report {
	report := m.config.Report()
	report.Address, report.Zone = m.config.Address, m.config.Zone
	report.Wall = txn.Timestamp(m.config.Wall().UnixNano())
	m.mu.RLock()
	defer m.mu.RUnlock()
	report.Floor = m.floor.now()
	for node, o := range m.nodes {
		if o.direct && o.live() {
			report.Reaches = append(report.Reaches, node)
		}
	}
	return &report
}

// ping asks a node directly or, failing that, through one that reaches it,
// which then relays everything else for it too.
func (m *Monitor) ping(ctx context.Context, node txn.NodeID) {
	peers := m.config.Peers
	ask := func(c rpc.Caller) *Report {
		limited, cancel := context.WithTimeout(ctx, pingTimeout)
		defer cancel()
		report, _ := pingMethod.Call(limited, c, &ping{Address: m.config.Address, Version: m.config.Directory.Topology().Version}) // nil on failure
		return report
	}
	report := ask(peers.Direct(node))
	direct, via := report != nil, txn.NodeID(0)
	if !direct {
		via = m.relayFor(node)
	}
	if peers.SetRelay(node, via); via != 0 {
		report = ask(peers.To(node, 0))
	}
	if report != nil && report.Topology != nil {
		if t, err := catalog.Decode(report.Topology); err == nil {
			m.config.Directory.Adopt(t)
		}
		report.Topology = nil
	}
	if ctx.Err() == nil {
		m.record(node, report, direct)
	}
}

func (m *Monitor) relayFor(node txn.NodeID) txn.NodeID {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, via := range m.topology.Nodes {
		o := m.nodes[via.ID]
		if via.ID != node && via.ID != m.config.Peers.Self() && o.direct && o.live() && slices.Contains(o.report.Reaches, node) {
			return via.ID
		}
	}
	return 0
}

func (m *Monitor) record(node txn.NodeID, report *Report, direct bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	o := m.nodes[node]
	if o == nil {
		return
	}
	if down := report == nil; down != o.down && !o.at.IsZero() {
		if down {
			m.config.Logger.Warn("a node stopped answering", "peer", node)
		} else {
			m.config.Logger.Info("a node answers again", "peer", node)
		}
	}
	if o.down, o.direct = report == nil, direct; report != nil {
		o.report, o.at = *report, time.Now()
		m.learnTime(report)
	}
}

// Of returns a node's latest report, and whether the node is up.
func (m *Monitor) Of(node txn.NodeID) (Report, bool) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	o := m.nodes[node]
	if o == nil {
		return Report{}, false
	}
	return o.report, o.live()
}

// Silence returns how long a node has not answered, or zero if it is up.
func (m *Monitor) Silence(node txn.NodeID) time.Duration {
	m.mu.RLock()
	defer m.mu.RUnlock()
	switch o := m.nodes[node]; {
	case o == nil:
		return math.MaxInt64
	case o.live():
		return 0
	case o.at.IsZero():
		return time.Since(o.known) + 1
	default:
		return time.Since(o.at) + 1
	}
}

// Awaited reports whether a node is too new to the monitor to have answered.
func (m *Monitor) Awaited(node txn.NodeID) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	o := m.nodes[node]
	return o != nil && o.at.IsZero() && time.Since(o.known) < liveFor
}

// MajorityUp reports whether most of the nodes answered their last ping.
func (m *Monitor) MajorityUp(members []txn.Member) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	up := 0
	for _, member := range members {
		if o := m.nodes[member.Node]; o != nil && !o.down && !o.at.IsZero() {
			up++
		}
	}
	return 2*up > len(members)
}

// DiskLow returns a live node that is short of space, or zero.
func (m *Monitor) DiskLow() txn.NodeID {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, node := range m.topology.Nodes {
		if o := m.nodes[node.ID]; o.report.DiskLow && o.live() {
			return node.ID
		}
	}
	return 0
}

// Leaders returns, for each group, the fit node that claims it in the latest term.
func (m *Monitor) Leaders() map[txn.GroupID]txn.NodeID {
	m.mu.RLock()
	defer m.mu.RUnlock()
	leaders, terms := make(map[txn.GroupID]txn.NodeID), make(map[txn.GroupID]txn.Term)
	for node, o := range m.nodes {
		for _, l := range o.report.Leads {
			if o.live() && o.report.Fit && l.Term > terms[l.Group] {
				leaders[l.Group], terms[l.Group] = node, l.Term
			}
		}
	}
	return leaders
}

// Needs is what the nodes together ask of each other.
type Needs struct {
	// The oldest, and the longest, that any node reported lately.
	OldestTxn, OldestSnapshot, OldestBackup txn.Timestamp
	History                                 time.Duration
}

// Needs sums up the recent reports. Until a node has had its chance to answer,
// it is taken to need everything.
func (m *Monitor) Needs() Needs {
	m.mu.RLock()
	defer m.mu.RUnlock()
	own := m.nodes[m.config.Peers.Self()].report
	needs := Needs{OldestTxn: own.OldestTxn, OldestSnapshot: own.OldestSnapshot, OldestBackup: own.OldestBackup, History: own.History}
	for _, node := range m.topology.Nodes {
		o := m.nodes[node.ID]
		if o.within(rememberFor) || o.at.IsZero() && time.Since(o.known) < rememberFor {
			needs.OldestTxn = min(needs.OldestTxn, o.report.OldestTxn)
			needs.OldestSnapshot = min(needs.OldestSnapshot, o.report.OldestSnapshot)
			needs.OldestBackup = min(needs.OldestBackup, o.report.OldestBackup)
			needs.History = max(needs.History, o.report.History)
		}
	}
	return needs
}
