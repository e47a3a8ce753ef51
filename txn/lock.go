package txn

import "fmt"

//msgp:ignore Mode Lock

// Mode is the strength of a lock.
type Mode uint8

// Shared locks admit each other. An exclusive lock admits no other.
const (
	Shared Mode = iota
	Exclusive
)

// Lock describes a lock on one key or, if Key is nil, for a range, gaps included.
type Lock struct {
	Mode  Mode
	Key   []byte
	Range Range
}

func (l Lock) String() string {
	if l.Key != nil {
		return "key " + Quote(l.Key)
	}
	return fmt.Sprintf("keys %s to %s", Quote(l.Range.Start), Quote(l.Range.End))
}

// Lock returns the lock that the write needs.
func (w Write) Lock() Lock {
	mode := Shared
	if w.Op.Changes() {
		mode = Exclusive
	}
	if w.Op.Ranged() {
		return Lock{Mode: mode, Range: w.Range()}
	}
	return Lock{Mode: mode, Key: w.Key}
}
