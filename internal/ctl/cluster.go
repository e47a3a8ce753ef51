package ctl

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// Init founds the cluster, and returns its status once it serves. It waits for
// nodes that are still starting.
func (s *Session) Init(ctx context.Context, req wire.InitRequest) (*wire.StatusReply, error) {
	if err := txn.CheckKeys(req.SplitAt); err != nil {
		return nil, txn.CodeOf(err).Errorf("bad split key: %s", txn.Detail(err))
	}
	limited, cancel := context.WithTimeout(ctx, s.timeout())
	defer cancel()
	err := s.dial(limited, s.timeout())
	if err == nil {
		err = s.client.Init(limited, req)
	}
	if errors.Is(err, txn.Unavailable) {
		return nil, advise(err, "Start every node with --join, check --endpoints, and run init again.")
	} else if err != nil {
		return nil, err
	}
	ctx, cancel = context.WithTimeout(ctx, s.timeout())
	defer cancel()
	status, err := s.client.Status(ctx)
	if err != nil {
		return nil, fmt.Errorf("the cluster was initialized, but then gave no status: %s", txn.Detail(err))
	}
	return status, nil
}

// Status describes the cluster as one node sees it. It needs no majority.
func (s *Session) Status(ctx context.Context) (*wire.StatusReply, error) {
	return run(ctx, s, func(ctx context.Context) (*wire.StatusReply, error) { return s.client.Status(ctx) })
}

// Check has every replica hash its state. Verdict judges the report.
func (s *Session) Check(ctx context.Context) (*wire.CheckReply, error) {
	ctx, cancel := s.longJob(ctx)
	defer cancel()
	if err := s.connect(ctx); err != nil {
		return nil, err
	}
	return s.client.Check(ctx)
}

// ErrDiverged says that replicas of one group hold different data.
var ErrDiverged = errors.New("replicas differ")

// Verdict fails unless every replica gave a hash, and those of each group agree.
func Verdict(report *wire.CheckReply) error {
	var differing, incomplete []string
	for _, g := range report.Groups {
		switch findingOf(g) {
		case differs:
			differing = append(differing, g.Name)
		case partial:
			incomplete = append(incomplete, g.Name)
		case identical:
		}
	}
	switch {
	case len(differing) > 0:
		return advise(fmt.Errorf("%w in %s", ErrDiverged, strings.Join(differing, ", ")),
			"Stop the node whose hash stands alone, and keep its data directory for diagnosis.")
	case len(incomplete) > 0:
		return advise(txn.Unavailable.Errorf("some replicas of %s gave no hash", strings.Join(incomplete, ", ")),
			"Run check again when 'kvctl status' shows every node live.")
	}
	return nil
}

// finding is what a check shows about one group.
type finding string

const (
	identical finding = "identical"
	differs   finding = "different"
	partial   finding = "incomplete"
)

func findingOf(g wire.GroupCheck) finding {
	var hashes [][]byte
	for _, r := range g.Replicas {
		if len(r.Hash) > 0 {
			hashes = append(hashes, r.Hash)
		}
	}
	switch given := len(hashes); {
	case len(slices.CompactFunc(hashes, bytes.Equal)) > 1:
		return differs
	case given == 0 || given < len(g.Replicas):
		return partial
	}
	return identical
}

// Group is a Raft group under the name that users know it by.
type Group struct {
	wire.GroupStatus
	Name string
}

// Groups lists the shards, then the coordinators, then the catalog.
func Groups(status *wire.StatusReply) []Group {
	var groups []Group
	for i, g := range status.Shards {
		groups = append(groups, Group{g, fmt.Sprintf("shard %d", i+1)})
	}
	for i, g := range status.Coordinators {
		groups = append(groups, Group{g, fmt.Sprintf("coordinator %d", i+1)})
	}
	return append(groups, Group{status.Catalog, "catalog"})
}

// Health lists the nodes and groups that are in trouble.
type Health struct {
	Down, DiskLow, Leaderless []string
}

// HealthOf finds the trouble in a status.
func HealthOf(status *wire.StatusReply) Health {
	var h Health
	live := make(map[txn.NodeID]bool)
	for _, n := range status.Nodes {
		name := fmt.Sprintf("node %d", n.ID)
		if live[n.ID] = n.Live; !n.Live {
			h.Down = append(h.Down, name)
		} else if n.DiskLow {
			h.DiskLow = append(h.DiskLow, name)
		}
	}
	for _, g := range Groups(status) {
		// A leader that has just lost its majority has yet to notice.
		up := slices.DeleteFunc(slices.Clone(g.Replicas), func(n txn.NodeID) bool { return !live[n] })
		if g.Leader == 0 || 2*len(up) <= len(g.Replicas) {
			h.Leaderless = append(h.Leaderless, g.Name)
		}
	}
	return h
}

// State sums the health up in a word.
func (h Health) State() string {
	switch {
	case len(h.Leaderless) > 0:
		return "unavailable"
	case len(h.Down)+len(h.DiskLow) > 0:
		return "degraded"
	}
	return "healthy"
}

func (h Health) String() string {
	var troubles []string
	note := func(trouble string, names []string) {
		if len(names) > 0 {
			troubles = append(troubles, trouble+": "+strings.Join(names, ", "))
		}
	}
	note("down", h.Down)
	note("short of disk", h.DiskLow)
	note("no working leader", h.Leaderless)
	if len(troubles) == 0 {
		return h.State()
	}
	return fmt.Sprintf("%s (%s)", h.State(), strings.Join(troubles, "; "))
}
