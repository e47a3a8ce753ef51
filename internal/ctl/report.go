package ctl

import (
	"encoding/hex"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/kvd-db/kvd/internal/cmdline"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

type statusJSON struct {
	Cluster      string      `json:"cluster"`
	Health       string      `json:"health"`
	Nodes        []nodeJSON  `json:"nodes"`
	Shards       []shardJSON `json:"shards"`
	Coordinators []groupJSON `json:"coordinators"`
	Catalog      groupJSON   `json:"catalog"`
}

type nodeJSON struct {
	ID      txn.NodeID `json:"id"`
	Address string     `json:"address"`
	Live    bool       `json:"live"`
	DiskLow bool       `json:"disk_low"`
	Open    int        `json:"open_transactions"`
}

type groupJSON struct {
	ID       txn.GroupID  `json:"id"`
	Leader   txn.NodeID   `json:"leader"`
	Replicas []txn.NodeID `json:"replicas"`
	InDoubt  int          `json:"in_doubt"`
}

type shardJSON struct {
	groupJSON
	Start   string `json:"start"`
	End     string `json:"end"`
	Locks   int    `json:"locks"`
	Waiting int    `json:"waiting"`
}

func statusAsJSON(status *wire.StatusReply) statusJSON {
	group := func(g wire.GroupStatus) groupJSON { return groupJSON{g.ID, g.Leader, g.Replicas, g.Load.InDoubt} }
	s := statusJSON{Cluster: status.Cluster.String(), Health: HealthOf(status).State(), Catalog: group(status.Catalog)}
	for _, n := range status.Nodes {
		s.Nodes = append(s.Nodes, nodeJSON{n.ID, n.Address, n.Live, n.DiskLow, n.Open})
	}
	for _, g := range status.Shards {
		s.Shards = append(s.Shards, shardJSON{group(g), cmdline.Escape(g.Range.Start), cmdline.Escape(g.Range.End), g.Load.Locks, g.Load.Waiting})
	}
	for _, g := range status.Coordinators {
		s.Coordinators = append(s.Coordinators, group(g))
	}
	return s
}

func (p *Printer) table(rows []string) error {
	table := tabwriter.NewWriter(p.out, 0, 0, 2, ' ', 0)
	if _, err := fmt.Fprintln(table, strings.Join(rows, "\n")); err != nil {
		return err
	}
	return table.Flush()
}

// Initialized prints the layout of a new cluster.
func (p *Printer) Initialized(status *wire.StatusReply) error {
	if p.format != JSON {
		p.printf("initialized ")
	}
	return p.Status(status)
}

// Status prints the cluster's health, its nodes and its groups.
func (p *Printer) Status(status *wire.StatusReply) error {
	if p.format == JSON {
		return printJSON(p, statusAsJSON(status))
	}
	rows := []string{fmt.Sprintf("cluster %s: %s", status.Cluster, HealthOf(status)), "", "NODE\tADDRESS\tSTATE\tOPEN TXNS"}
	for _, n := range status.Nodes {
		state := fmt.Sprintf("live\t%d", n.Open)
		if !n.Live {
			state = "down\t-"
		} else if n.DiskLow {
			state = fmt.Sprintf("short of disk\t%d", n.Open)
		}
		rows = append(rows, fmt.Sprintf("%d\t%s\t%s", n.ID, cmdline.Escape([]byte(n.Address)), state))
	}
	rows = append(rows, "", "GROUP\tKEYS\tLEADER\tREPLICAS\tLOCKS\tWAITING\tIN DOUBT")
	for i, g := range Groups(status) {
		keys, leader, load := "-", "none", "-\t-\t-"
		if g.Leader != 0 {
			leader, load = fmt.Sprint(g.Leader), fmt.Sprintf("%d\t%d\t%d", g.Load.Locks, g.Load.Waiting, g.Load.InDoubt)
		}
		if i < len(status.Shards) {
			keys = fmt.Sprintf("[%s, %s)", bound(g.Range.Start, "start"), bound(g.Range.End, "end"))
		}
		replicas := strings.ReplaceAll(strings.Trim(fmt.Sprint(g.Replicas), "[]"), " ", ",")
		rows = append(rows, strings.Join([]string{g.Name, keys, leader, replicas, load}, "\t"))
	}
	return p.table(rows)
}

func bound(key []byte, open string) string {
	if len(key) == 0 {
		return open
	}
	return `"` + cmdline.Escape(key) + `"`
}

type checkJSON struct {
	OK     bool             `json:"ok"`
	Groups []groupCheckJSON `json:"groups"`
}

type groupCheckJSON struct {
	ID       txn.GroupID        `json:"id"`
	Name     string             `json:"name"`
	Index    uint64             `json:"index"`
	Result   finding            `json:"result"`
	Replicas []replicaCheckJSON `json:"replicas"`
}

type replicaCheckJSON struct {
	Node    txn.NodeID `json:"node"`
	Hash    string     `json:"hash,omitempty"`
	Problem string     `json:"problem,omitempty"`
}

// Check prints each replica's hash, or why it gave none.
func (p *Printer) Check(report *wire.CheckReply) error {
	result := checkJSON{OK: Verdict(report) == nil}
	rows := []string{"GROUP\tRESULT\tINDEX\tNODE\tHASH"}
	for _, g := range report.Groups {
		group := groupCheckJSON{ID: g.ID, Name: g.Name, Index: g.Index, Result: findingOf(g)}
		for _, r := range g.Replicas {
			group.Replicas = append(group.Replicas, replicaCheckJSON{r.Node, hex.EncodeToString(r.Hash), r.Problem})
			hash := fmt.Sprintf("%.8x", r.Hash)
			if len(r.Hash) == 0 {
				hash = "none: " + cmdline.Escape([]byte(r.Problem))
			}
			rows = append(rows, fmt.Sprintf("%s\t%s\t%d\t%d\t%s", cmdline.Escape([]byte(g.Name)), group.Result, g.Index, r.Node, hash))
		}
		result.Groups = append(result.Groups, group)
	}
	if p.format == JSON {
		return printJSON(p, result)
	}
	return p.table(rows)
}
