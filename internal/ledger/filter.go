package ledger

import "github.com/kvd-db/kvd/txn"

const (
	filterBits = 1 << 18
	// filterIDs keeps false alarms to a few in a hundred.
	filterIDs = filterBits / 16
)

// filter spares nearly every commit a look at the disk for an earlier outcome.
// It never changes an answer, so replicas need not agree on it.
//
// Every recorded id is in one of the two generations, or was born at or before
// untracked.
type filter struct {
	newer, older generation
	untracked    txn.Timestamp
}

// generation is a Bloom filter with two probes. An id's hash is random bits.
type generation struct {
	bits   []uint64
	count  int
	latest txn.Timestamp // birth
}

func probes(id txn.ID) [2]uint32 {
	return [2]uint32{id.Hash() % filterBits, id.Hash() / (1 << 32 / filterBits)}
}

func (g *generation) mayHold(id txn.ID) bool {
	for _, bit := range probes(id) {
		if g.bits == nil || g.bits[bit/64]&(1<<(bit%64)) == 0 {
			return false
		}
	}
	return true
}

func (f *filter) mayHold(id txn.ID) bool {
	return id.Birth() <= f.untracked || f.newer.mayHold(id) || f.older.mayHold(id)
}

func (f *filter) add(id txn.ID) {
	if f.newer.bits == nil || f.newer.count == filterIDs {
		f.untracked = max(f.untracked, f.older.latest)
		f.newer, f.older = generation{bits: make([]uint64, filterBits/64)}, f.newer
	}
	for _, bit := range probes(id) {
		f.newer.bits[bit/64] |= 1 << (bit % 64)
	}
	f.newer.count, f.newer.latest = f.newer.count+1, max(f.newer.latest, id.Birth())
}
