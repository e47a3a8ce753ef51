package outcomes

import "github.com/kvd-db/kvd/txn"

const (
	filterWords = 1 << 12
	// filterIDs keeps a generation's false positives to about one in two hundred.
	filterIDs = 4 * filterWords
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

// generation is a Bloom filter that keeps each id's bits in one word.
type generation struct {
	words  []uint64
	count  int
	latest txn.Timestamp // the latest birth among its ids
}

// probes cuts an id's hash, which is random bits, into a word and five places in it.
func probes(id txn.ID) (word, bits uint64) {
	word = id.Hash()
	for range 5 {
		bits |= 1 << (word % 64)
		word /= 64
	}
	return word % filterWords, bits
}

func (g *generation) mayHold(id txn.ID) bool {
	word, bits := probes(id)
	return g.words != nil && g.words[word]&bits == bits
}

func (f *filter) mayHold(id txn.ID) bool {
	return id.Birth() <= f.untracked || f.newer.mayHold(id) || f.older.mayHold(id)
}

func (f *filter) add(id txn.ID) {
	if f.newer.words == nil || f.newer.count == filterIDs {
		f.untracked = max(f.untracked, f.older.latest)
		f.older = f.newer
		f.newer = generation{words: make([]uint64, filterWords)}
	}
	word, bits := probes(id)
	f.newer.words[word] |= bits
	f.newer.count++
	f.newer.latest = max(f.newer.latest, id.Birth())
}
