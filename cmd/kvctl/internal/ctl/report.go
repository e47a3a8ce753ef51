package ctl

import (
	"encoding/hex"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

func (p *Printer) table(rows []string) error {
	table := tabwriter.NewWriter(p.out, 0, 0, 2, ' ', 0)
	if _, err := fmt.Fprintln(table, strings.Join(rows, "\n")); err != nil {
		return err
	}
	return table.Flush()
}

func bound(key []byte, open string) string {
	if len(key) == 0 {
		return open
	}
	return `"` + txn.Escape(key) + `"`
}

type checkJSON struct {
	OK     bool             `json:"ok"`
	Groups []groupCheckJSON `json:"groups"`
}

type groupCheckJSON struct {
	ID       txn.GroupID        `json:"id"`
	Name     string             `json:"name"`
	Index    uint64             `json:"index"`
	Result   health.Agreement   `json:"result"`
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
		group := groupCheckJSON{ID: g.ID, Name: g.Name, Index: g.Index, Result: health.AgreementOf(g)}
		for _, r := range g.Replicas {
			group.Replicas = append(group.Replicas, replicaCheckJSON{r.Node, hex.EncodeToString(r.Hash), r.Problem})
			hash := fmt.Sprintf("%.8x", r.Hash)
			if len(r.Hash) == 0 {
				hash = "none: " + txn.Escape([]byte(r.Problem))
			}
			rows = append(rows, fmt.Sprintf("%s\t%s\t%d\t%d\t%s", txn.Escape([]byte(g.Name)), group.Result, g.Index, r.Node, hash))
		}
		result.Groups = append(result.Groups, group)
	}
	if p.format == JSON {
		return printJSON(p, result)
	}
	return p.table(rows)
}
