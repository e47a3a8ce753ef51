package catalog

import (
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/kvd-db/kvd/txn"
)

// maxDecisions bounds the decisions that a topology remembers.
const maxDecisions = 256

// Subject is what an administrative request is about. Two requests can undo or
// repeat each other only if they share a subject.
type Subject string

// NodeSubject stands for whether a node is active, draining or being removed.
func NodeSubject(node txn.NodeID) Subject { return Subject(fmt.Sprintf("node %d", node)) }

// ReplicaSubject stands for whether a group has a replica on a node.
func ReplicaSubject(group txn.GroupID, node txn.NodeID) Subject {
	return Subject(fmt.Sprintf("replica %d on %d", group, node))
}

// BoundarySubject stands for whether a shard starts at a key.
func BoundarySubject(key []byte) Subject { return hashedSubject("boundary", key) }

// AddressSubject stands for which node has joined at an address.
func AddressSubject(address string) Subject { return hashedSubject("address", []byte(address)) }

// hashedSubject keeps a subject short. A collision could only refuse a request.
func hashedSubject(kind string, name []byte) Subject {
	sum := sha256.Sum256(name)
	return Subject(fmt.Sprintf("%s %x", kind, sum[:8]))
}

// Decision is the version at which a request about a subject was last accepted
// or refused.
type Decision struct {
	Subject Subject     `json:"subject"`
	Version txn.Version `json:"version"`
}

// Decide records that this version, which Next has returned, decides a request.
func (t *Topology) Decide(subjects ...Subject) {
	decisions := slices.DeleteFunc(slices.Clone(t.Decisions), func(d Decision) bool { return slices.Contains(subjects, d.Subject) })
	for _, subject := range subjects {
		decisions = append(decisions, Decision{subject, t.Version})
	}
	if excess := len(decisions) - maxDecisions; excess > 0 {
		t.DecisionsAfter = decisions[excess-1].Version
		decisions = decisions[excess:]
	}
	t.Decisions = decisions
}

// DecidedSince reports whether a version after seen may have decided a request
// about any of the subjects.
func (t *Topology) DecidedSince(seen txn.Version, subjects ...Subject) bool {
	return seen < t.DecisionsAfter || slices.ContainsFunc(t.Decisions, func(d Decision) bool {
		return d.Version > seen && slices.Contains(subjects, d.Subject)
	})
}
