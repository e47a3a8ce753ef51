package locks

import "github.com/kvd-db/kvd/txn"

// Phase is how far a holder has come towards its commit.
type Phase uint8

// The phases, in the order that a commit passes through them.
const (
	// Open holders are invisible to lock-free reads.
	Open Phase = iota
	// Sealed holders may have a commit timestamp by now, so lock-free reads
	// of their keys wait. They can still be wounded.
	Sealed
	// Pinned holders have, or are about to have, an entry in the log. They
	// never wait for a lock and cannot be wounded.
	Pinned
	// Released holders have lost every lock for good.
	Released
)

// Holder is one transaction's presence in a lock table.
type Holder struct {
	Age   txn.Age
	Phase Phase
	// Timestamp is the commit timestamp, once the shard knows it.
	Timestamp txn.Timestamp
	// Loss says why the locks were taken away, or is nil.
	Loss *txn.Error

	granted []*request
	ranges  int       // how many of granted are ranges
	bytes   int64     // the size of the keys of its requests
	waiting *request  // at most one request waits
	parked  []*Holder // holders to reconsider when this one gives way
	changed chan struct{}
}

// Changed returns a channel that is closed at the holder's next grant, change
// of phase or release.
func (h *Holder) Changed() <-chan struct{} {
	if h.changed == nil {
		h.changed = make(chan struct{})
	}
	return h.changed
}

// Notify wakes whoever watches Changed.
func (h *Holder) Notify() {
	if h.changed != nil {
		close(h.changed)
		h.changed = nil
	}
}

// Wounded reports whether an older transaction took the holder's locks.
func (h *Holder) Wounded() bool { return h.Loss != nil && h.Loss.Cause == txn.CauseWounded }

// Waiting reports whether the holder is queued for a lock.
func (h *Holder) Waiting() bool { return h.waiting != nil }

// Ranges counts the separate ranges that the holder has locked.
func (h *Holder) Ranges() int { return h.ranges }

// Contended reports whether a lock request or a lock-free read waits for the holder.
func (h *Holder) Contended() bool {
	readWaits := h.Phase == Sealed && h.changed != nil
	return len(h.parked) > 0 || readWaits
}

// BlocksRead reports whether a lock-free read at the given time must wait for h
// before it reads a key that h writes. A time of zero means the latest value.
func (h *Holder) BlocksRead(at txn.Timestamp) bool {
	committing := h.Phase == Sealed || h.Phase == Pinned
	return committing && (at == 0 || h.Timestamp <= at)
}

// outranks reports whether o must wait for h, and cannot wound it.
func (h *Holder) outranks(o *Holder) bool { return h.Phase == Pinned || h.Age.Compare(o.Age) < 0 }
