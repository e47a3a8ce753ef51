package ctl

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// A table of the status that would exceed maxRows shows only the rows that need
// attention, up to maxNotable of them. Its keys are cut at shownKeyBytes.
const (
	maxRows       = 20
	maxNotable    = 10
	shownKeyBytes = 24
)

// statusJSON is the output of kvctl status in JSON. Its fields and their order are released.
type statusJSON struct {
	Cluster         string       `json:"cluster"`
	Health          health.State `json:"health"`
	Unavailable     []string     `json:"unavailable"`
	UnderReplicated []string     `json:"under_replicated"`
	Notes           []string     `json:"notes"`
	Factor          int          `json:"replication_factor"`
	Nodes           []nodeJSON   `json:"nodes"`
	Shards          []shardJSON  `json:"shards"`
	Coordinators    []groupJSON  `json:"coordinators"`
	Catalog         groupJSON    `json:"catalog"`
	Retired         []groupJSON  `json:"retired"`
	TimeAhead       int64        `json:"time_ahead_ms"`
}

type nodeJSON struct {
	ID       txn.NodeID `json:"id"`
	Address  string     `json:"address"`
	Zone     string     `json:"zone"`
	State    string     `json:"state"`
	Live     bool       `json:"live"`
	Silent   int64      `json:"silent_ms"`
	DiskLow  bool       `json:"disk_low"`
	Replicas int        `json:"replica_count"`
	Leads    int        `json:"leader_count"`
	Open     int        `json:"open_transactions"`
	Joining  bool       `json:"joining"`
	Skew     int64      `json:"clock_skew_ms"`
}

type groupJSON struct {
	ID       txn.GroupID  `json:"id"`
	Name     string       `json:"name"`
	Health   health.State `json:"health"`
	Leader   txn.NodeID   `json:"leader"`
	Replicas []txn.NodeID `json:"replicas"`
	Target   []txn.NodeID `json:"moving_to,omitempty"`
	Copied   int64        `json:"copied_bytes,omitempty"`
	InDoubt  int          `json:"in_doubt"`
}

type shardJSON struct {
	groupJSON
	Start   string `json:"start"`
	End     string `json:"end"`
	Bytes   uint64 `json:"bytes"`
	Pinned  bool   `json:"pinned"`
	Phase   string `json:"phase,omitempty"`
	Locks   int    `json:"locks"`
	Waiting int    `json:"waiting"`
}

// convertAll never returns nil, which JSON would spell null.
func convertAll[A, B any](items []A, convert func(A) B) []B {
	converted := make([]B, len(items))
	for i, item := range items {
		converted[i] = convert(item)
	}
	return converted
}

func statusAsJSON(status *wire.StatusReply) statusJSON {
	r := health.Of(status)
	return statusJSON{
		Cluster:         status.Cluster.String(),
		Health:          r.State(),
		Unavailable:     append([]string{}, r.Unavailable...),
		UnderReplicated: append([]string{}, r.UnderReplicated...),
		Notes:           r.Notes(),
		Factor:          status.Replicas,
		Nodes:           convertAll(r.Nodes, nodeAsJSON),
		Shards:          convertAll(r.Shards, shardAsJSON),
		Coordinators:    convertAll(r.Coordinators, groupAsJSON),
		Catalog:         groupAsJSON(r.Catalog),
		Retired:         convertAll(r.Retired, groupAsJSON),
		TimeAhead:       status.TimeAhead.Milliseconds(),
	}
}

func nodeAsJSON(n health.Node) nodeJSON {
	return nodeJSON{
		ID:       n.ID,
		Address:  n.Address,
		Zone:     n.Zone,
		State:    n.State,
		Live:     n.Live,
		Silent:   n.Silent.Milliseconds(),
		DiskLow:  n.DiskLow,
		Replicas: n.ReplicaCount,
		Leads:    n.LeaderCount,
		Open:     n.Open,
		Joining:  n.Joining,
		Skew:     n.ClockSkew.Milliseconds(),
	}
}

func groupAsJSON(g health.Group) groupJSON {
	return groupJSON{
		ID:       g.ID,
		Name:     g.Name,
		Health:   g.State,
		Leader:   g.Leader,
		Replicas: g.Replicas,
		Target:   g.Target,
		Copied:   g.Copied,
		InDoubt:  g.Load.InDoubt,
	}
}

func shardAsJSON(g health.Group) shardJSON {
	return shardJSON{
		groupJSON: groupAsJSON(g),
		Start:     txn.Escape(g.Range.Start),
		End:       txn.Escape(g.Range.End),
		Bytes:     g.Bytes,
		Pinned:    g.Pinned,
		Phase:     g.Phase,
		Locks:     g.Load.Locks,
		Waiting:   g.Load.Waiting,
	}
}

// Initialized prints the layout of a new cluster.
func (p *Printer) Initialized(status *wire.StatusReply) error {
	if p.format != JSON {
		p.printf("initialized ")
	}
	return p.Status(status)
}

// Status prints the cluster's health, what it is doing, its nodes and its groups.
func (p *Printer) Status(status *wire.StatusReply) error {
	if p.format == JSON {
		return printJSON(p, statusAsJSON(status))
	}
	r := health.Of(status)
	p.printf("cluster %s: %s\n", status.Cluster, cli.Printable(r.String()))
	for _, note := range r.Notes() {
		p.printf("  %s\n", cli.Printable(note))
	}
	nodes := notable(r.Nodes, func(n health.Node) bool { return n.Condition != health.NodeLive || health.Leaving(n.NodeStatus) })
	p.printf("\n")
	if err := p.excerpt(nodeRows(nodes), len(r.Nodes), "nodes; 'kvctl node list' shows them all"); err != nil {
		return err
	}
	groups := notable(r.Groups,
		func(g health.Group) bool { return g.State == health.Unavailable },
		func(g health.Group) bool { return g.Change != "" || g.Load.Waiting > 0 },
		func(g health.Group) bool { return g.State == health.Degraded })
	p.printf("\n")
	return p.excerpt(groupRows(groups), len(r.Groups), "groups; 'kvctl shard list' shows every shard")
}

// notable returns a short list whole. Of a long one it returns a few items that
// pass a test, those of earlier tests first.
func notable[T any](items []T, tests ...func(T) bool) (chosen []T) {
	if len(items) <= maxRows {
		return items
	}
	for _, test := range tests {
		for _, item := range items {
			if len(chosen) < maxNotable && test(item) {
				chosen = append(chosen, item)
			}
		}
		items = slices.DeleteFunc(slices.Clone(items), test)
	}
	return chosen
}

// excerpt prints a heading and some of total rows, and says if others are left out.
func (p *Printer) excerpt(rows []string, total int, what string) error {
	shown := len(rows) - 1
	if shown == 0 {
		p.printf("nothing to report of the %d %s\n", total, what)
		return nil
	}
	err := p.table(rows)
	if shown < total {
		p.printf("these are %d of %d %s\n", shown, total, what)
	}
	return err
}

func nodeState(n health.Node) string {
	if health.Leaving(n.NodeStatus) {
		return string(n.Condition) + ", " + txn.Escape([]byte(n.State))
	}
	return string(n.Condition)
}

func nodeRows(nodes []health.Node) []string {
	rows := []string{"NODE\tADDRESS\tZONE\tSTATE\tREPLICAS\tLEADS\tOPEN TXNS"}
	for _, n := range nodes {
		zone := cmp.Or(txn.Escape([]byte(n.Zone)), "-")
		open := "-"
		if n.Live {
			open = fmt.Sprint(n.Open)
		}
		rows = append(rows, fmt.Sprintf("%d\t%s\t%s\t%s\t%d\t%d\t%s",
			n.ID, txn.Escape([]byte(n.Address)), zone, nodeState(n), n.ReplicaCount, n.LeaderCount, open))
	}
	return rows
}

func groupState(g health.Group) string {
	var words []string
	if g.State == health.Unavailable {
		words = append(words, "unavailable")
	} else if g.UnderReplicated {
		words = append(words, "under-replicated")
	}
	if g.Differs {
		words = append(words, "replicas differ")
	}
	if g.Change != "" {
		words = append(words, txn.Escape([]byte(g.Change)))
	}
	return cmp.Or(strings.Join(words, ", "), "ok")
}

// placement fills the columns LEADER and REPLICAS.
func placement(g health.Group) string {
	if g.Leader == 0 {
		return "none\t" + health.IDs(g.Replicas)
	}
	return fmt.Sprintf("%d\t%s", g.Leader, health.IDs(g.Replicas))
}

func groupRows(groups []health.Group) []string {
	rows := []string{"GROUP\tKEYS\tLEADER\tREPLICAS\tLOCKS\tWAITING\tIN DOUBT\tSTATE"}
	for _, g := range groups {
		keys, load := "-", "-\t-\t-"
		if g.Leader != 0 {
			load = fmt.Sprintf("%d\t%d\t%d", g.Load.Locks, g.Load.Waiting, g.Load.InDoubt)
		}
		if g.HasKeys {
			keys = fmt.Sprintf("[%s, %s)", shortBound(g.Range.Start, "start"), shortBound(g.Range.End, "end"))
		}
		rows = append(rows, strings.Join([]string{txn.Escape([]byte(g.Name)), keys, placement(g), load, groupState(g)}, "\t"))
	}
	return rows
}

func shortBound(key []byte, open string) string {
	if len(key) > shownKeyBytes {
		return bound(key[:shownKeyBytes], open) + "..."
	}
	return bound(key, open)
}

// Nodes prints every node.
func (p *Printer) Nodes(status *wire.StatusReply) error {
	if p.format == JSON {
		return printJSON(p, map[string][]nodeJSON{"nodes": statusAsJSON(status).Nodes})
	}
	return p.table(nodeRows(health.Of(status).Nodes))
}

// Shards prints every shard, with its bounds in full.
func (p *Printer) Shards(status *wire.StatusReply) error {
	if p.format == JSON {
		return printJSON(p, map[string][]shardJSON{"shards": statusAsJSON(status).Shards})
	}
	rows := []string{"SHARD\tKEYS\tSPLIT\tSIZE\tLEADER\tREPLICAS\tSTATE"}
	for i, g := range health.Of(status).Shards {
		split, size := "auto", "-"
		if i == 0 {
			split = "-"
		} else if g.Pinned {
			split = "by hand"
		}
		if g.Leader != 0 {
			size = humanize.IBytes(g.Bytes)
		}
		rows = append(rows, fmt.Sprintf("%d\t[%s, %s)\t%s\t%s\t%s\t%s",
			g.ID, bound(g.Range.Start, "start"), bound(g.Range.End, "end"), split, size, placement(g), groupState(g)))
	}
	return p.table(rows)
}
