package ctl

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// Check has every replica hash its state. Verdict judges the report.
func (s *Session) Check(ctx context.Context) (*wire.CheckReply, error) {
	ctx, cancel := s.longJob(ctx)
	defer cancel()
	if err := s.connect(ctx); err != nil {
		return nil, err
	}
	return s.client.Check(ctx)
}

// Verdict fails unless every replica gave a hash, and those of each group agree.
func Verdict(report *wire.CheckReply) error {
	err := health.CheckReplicas(report)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, health.ErrDiverged):
		return advise(err, "If a majority of a group agrees, the cluster quarantines the other replica and refills it by itself. Check that node's disk and memory, and run check again later.\n"+
			"If no majority agrees, nothing is refilled: take a backup, work out which node is wrong, and remove it with 'kvctl node remove'.")
	default:
		return advise(err, "Run check again when 'kvctl status' shows the cluster healthy.")
	}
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
