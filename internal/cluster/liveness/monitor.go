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
	// offset leads from the time since started to the majority's clock. It is zero
	// until a majority's clocks have been read.
	offset time.Duration
	// issued is the highest timestamp that any node has reported.
	issued txn.Timestamp
	floor  timeFloor
	// heardFromCatalog says that word of the time has come from a leader of the catalog,
	// directly or through another node.
	heardFromCatalog bool
}

// observation is what the monitor knows of one node.
type observation struct {
	stopPings  context.CancelFunc // nil until the pings have started
	listedAt   time.Time
	answeredAt time.Time // zero if the node has never answered
	report     Report
	direct     bool // the last ping needed no relay
	down       bool // the last ping failed
}

func (o *observation) answeredWithin(d time.Duration) bool {
	return !o.answeredAt.IsZero() && time.Since(o.answeredAt) < d
}

// awaitedWithin reports whether the node has never answered, and was listed less than d ago.
func (o *observation) awaitedWithin(d time.Duration) bool {
	return o.answeredAt.IsZero() && time.Since(o.listedAt) < d
}

func (o *observation) live() bool         { return !o.down && o.answeredWithin(liveFor) }
func (o *observation) liveDirectly() bool { return o.direct && o.live() }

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
	m.syncWatches()
}

// syncWatches starts and stops the pings to match the topology. The caller holds mu.
func (m *Monitor) syncWatches() {
	t := m.topology
	for node, o := range m.nodes {
		if t.Node(node) == nil && node != m.config.Peers.Self() {
			delete(m.nodes, node)
			if o.stopPings != nil {
				o.stopPings()
			}
		}
	}
	for _, node := range t.Nodes {
		if m.nodes[node.ID] == nil {
			m.nodes[node.ID] = &observation{listedAt: time.Now()}
		}
		if o := m.nodes[node.ID]; m.pinging && o.stopPings == nil {
			var ctx context.Context
			ctx, o.stopPings = context.WithCancel(m.config.Tasks.Context())
			m.config.Tasks.Go(func() { m.watch(ctx, node.ID) })
		}
	}
}

// Start begins the pings. List must have been called before.
func (m *Monitor) Start() {
	m.record(m.config.Peers.Self(), m.describe(), true)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.pinging = true
	m.syncWatches()
}

func (m *Monitor) watch(ctx context.Context, node txn.NodeID) {
	// The pause is short at first, as nodes often start together.
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, pingPeriod) {
		m.ping(ctx, node)
		if !tasks.Sleep(ctx, pause) {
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
		if o.liveDirectly() {
			report.Reaches = append(report.Reaches, node)
		}
	}
	return &report
}

// ping asks a node directly or, failing that, through a relay that reaches it. All other
// calls to the node then go through that relay too.
func (m *Monitor) ping(ctx context.Context, node txn.NodeID) {
	peers := m.config.Peers
	ask := func(c rpc.Caller) *Report {
		limited, cancel := context.WithTimeout(ctx, pingTimeout)
		defer cancel()
		report, _ := pingMethod.Call(limited, c, &ping{Address: m.config.Address, Version: m.config.Directory.Topology().Version}) // nil on failure
		return report
	}
	report := ask(peers.Direct(node))
	direct := report != nil
	var via txn.NodeID
	if !direct {
		via = m.relayFor(node)
	}
	peers.SetRelay(node, via)
	if via != 0 {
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

// relayFor returns a node that both this node and the given one reach directly, or zero.
func (m *Monitor) relayFor(node txn.NodeID) txn.NodeID {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, via := range m.topology.Nodes {
		o := m.nodes[via.ID]
		thirdNode := via.ID != node && via.ID != m.config.Peers.Self()
		if thirdNode && o.liveDirectly() && slices.Contains(o.report.Reaches, node) {
			return via.ID
		}
	}
	return 0
}

// record takes in the result of a ping. report is nil if the node did not answer.
func (m *Monitor) record(node txn.NodeID, report *Report, direct bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	o := m.nodes[node]
	if o == nil {
		return
	}
	down := report == nil
	if down != o.down && !o.answeredAt.IsZero() {
		if down {
			m.config.Logger.Warn("a node stopped answering", "peer", node)
		} else {
			m.config.Logger.Info("a node answers again", "peer", node)
		}
	}
	o.down = down
	o.direct = direct
	if !down {
		o.report = *report
		o.answeredAt = time.Now()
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
	case o.answeredAt.IsZero():
		return time.Since(o.listedAt) + 1
	default:
		return time.Since(o.answeredAt) + 1
	}
}

// Awaited reports whether a node is too new to the monitor to have answered.
func (m *Monitor) Awaited(node txn.NodeID) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	o := m.nodes[node]
	return o != nil && o.awaitedWithin(liveFor)
}

// MajorityUp reports whether most of the nodes answered their last ping.
func (m *Monitor) MajorityUp(members []txn.Member) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	up := 0
	for _, member := range members {
		if o := m.nodes[member.Node]; o != nil && !o.down && !o.answeredAt.IsZero() {
			up++
		}
	}
	return up >= txn.Majority(len(members))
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

// Leaders returns, for each group, the fit node that says it leads in the latest term.
func (m *Monitor) Leaders() map[txn.GroupID]txn.NodeID {
	m.mu.RLock()
	defer m.mu.RUnlock()
	leaders := make(map[txn.GroupID]txn.NodeID)
	terms := make(map[txn.GroupID]txn.Term)
	for node, o := range m.nodes {
		for _, l := range o.report.Leads {
			if o.live() && o.report.Fit && l.Term > terms[l.Group] {
				leaders[l.Group] = node
				terms[l.Group] = l.Term
			}
		}
	}
	return leaders
}

// Needs is how much of the past the nodes together need to have kept.
type Needs struct {
	// Each of these is the oldest that any node has reported lately.
	OldestTxn, OldestSnapshot, OldestBackup txn.Timestamp
	// History is the longest that any node has reported lately.
	History time.Duration
}

// Needs sums up the recent reports. Until a node has had its chance to answer,
// its report is zero, which holds everything back.
func (m *Monitor) Needs() Needs {
	m.mu.RLock()
	defer m.mu.RUnlock()
	own := m.nodes[m.config.Peers.Self()].report
	needs := Needs{OldestTxn: own.OldestTxn, OldestSnapshot: own.OldestSnapshot, OldestBackup: own.OldestBackup, History: own.History}
	for _, node := range m.topology.Nodes {
		o := m.nodes[node.ID]
		if o.answeredWithin(rememberFor) || o.awaitedWithin(rememberFor) {
			needs.OldestTxn = min(needs.OldestTxn, o.report.OldestTxn)
			needs.OldestSnapshot = min(needs.OldestSnapshot, o.report.OldestSnapshot)
			needs.OldestBackup = min(needs.OldestBackup, o.report.OldestBackup)
			needs.History = max(needs.History, o.report.History)
		}
	}
	return needs
}
