package health

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// ErrDiverged says that replicas of one group hold different data.
var ErrDiverged = errors.New("replicas differ")

// Agreement is what the hashes of a group's replicas show.
type Agreement string

// The kinds of agreement, as kvctl prints them.
const (
	Identical  Agreement = "identical"
	Different  Agreement = "different"
	Incomplete Agreement = "incomplete"
)

// AgreementOf compares the hashes of one group.
func AgreementOf(g wire.GroupCheck) Agreement {
	var hashes [][]byte
	for _, r := range g.Replicas {
		if len(r.Hash) > 0 {
			hashes = append(hashes, r.Hash)
		}
	}
	given := len(hashes)
	distinct := len(slices.CompactFunc(hashes, bytes.Equal))
	switch {
	case distinct > 1:
		return Different
	case given == 0 || given < len(g.Replicas):
		return Incomplete
	}
	return Identical
}

// CheckReplicas fails unless every replica gave a hash, and those of each group agree.
func CheckReplicas(report *wire.CheckReply) error {
	names := make(map[Agreement][]string)
	for _, g := range report.Groups {
		agreement := AgreementOf(g)
		names[agreement] = append(names[agreement], g.Name)
	}
	if groups := names[Different]; len(groups) > 0 {
		return fmt.Errorf("%w in %s", ErrDiverged, strings.Join(groups, ", "))
	}
	if groups := names[Incomplete]; len(groups) > 0 {
		return txn.Unavailable.Errorf("some replicas of %s gave no hash", strings.Join(groups, ", "))
	}
	return nil
}
