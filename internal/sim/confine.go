package sim

import (
	"slices"

	"github.com/hashicorp/raft"
	"github.com/tinylib/msgp/msgp"

	"github.com/kvd-db/kvd/txn"
)

// Entry is an uncommitted entry of a Raft log, on its way from a leader.
type Entry struct {
	Leader txn.NodeID
	Group  txn.GroupID
	Index  uint64
	// Members is set if the entry changes the group's members.
	Members bool
}

// uncommitted returns the entries of a Raft append that are past its commit
// index. It reads the fields by their tags, since the message's type is private.
func uncommitted(m Message) (entries []Entry) {
	if m.Request.Method != RaftAppend {
		return nil
	}
	number := func(tag string, record []byte) uint64 {
		n, _, _ := msgp.ReadUint64Bytes(msgp.Locate(tag, record))
		return n
	}
	commit := number("c", m.Request.Body)
	count, rest, err := msgp.ReadArrayHeaderBytes(msgp.Locate("e", m.Request.Body))
	for ; count > 0 && err == nil; count-- {
		if index := number("i", rest); index > commit {
			members := raft.LogType(number("y", rest)) == raft.LogConfiguration
			entries = append(entries, Entry{Leader: m.From, Group: m.Request.Group, Index: index, Members: members})
		}
		rest, err = msgp.Skip(rest)
	}
	return entries
}

// Confinement lets one entry reach only some of its group.
type Confinement struct {
	cluster *Cluster
	choose  func(Entry) (reached []txn.NodeID, chosen bool)
	chosen  chan Entry
	entry   Entry // zero until one is chosen
	reached []txn.NodeID
}

// Confine calls choose with each uncommitted entry that is sent, until choose
// picks one. From then until Release, the entry's leader can send that entry only
// to the reached nodes, and can send no later entry of the group to anybody.
// choose runs under the cluster's lock, and must not call the cluster.
func (c *Cluster) Confine(choose func(Entry) (reached []txn.NodeID, chosen bool)) *Confinement {
	k := &Confinement{cluster: c, choose: choose, chosen: make(chan Entry, 1)}
	c.locked(func() { c.confinements = append(c.confinements, k) })
	return k
}

// Chosen delivers the entry, once it has been chosen.
func (k *Confinement) Chosen() <-chan Entry { return k.chosen }

// Release lets every entry pass again.
func (k *Confinement) Release() {
	c := k.cluster
	c.locked(func() {
		c.confinements = slices.DeleteFunc(c.confinements, func(o *Confinement) bool { return o == k })
	})
}

// stops reports whether a message is to be lost. The caller holds the cluster's mu.
func (k *Confinement) stops(m Message) bool {
	entries := uncommitted(m)
	for i := 0; i < len(entries) && k.entry.Index == 0; i++ {
		if reached, chosen := k.choose(entries[i]); chosen {
			k.entry, k.reached = entries[i], reached
			k.chosen <- k.entry
		}
	}
	if len(entries) == 0 || m.From != k.entry.Leader || m.Request.Group != k.entry.Group {
		return false
	}
	if slices.Contains(k.reached, m.To) {
		return entries[0].Index > k.entry.Index
	}
	return entries[len(entries)-1].Index >= k.entry.Index
}
