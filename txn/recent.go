package txn

//msgp:ignore Recent

// Recent remembers something of the latest transactions: at least Keep of them,
// and at most twice that.
type Recent[T any] struct {
	Keep         int
	newer, older map[ID]T
}

// Add remembers what is known of a transaction.
func (r *Recent[T]) Add(id ID, known T) {
	if r.newer == nil || len(r.newer) >= r.Keep {
		r.newer, r.older = make(map[ID]T), r.newer
	}
	r.newer[id] = known
}

// Get returns that, or zero if it is forgotten.
func (r *Recent[T]) Get(id ID) T {
	if known, ok := r.newer[id]; ok {
		return known
	}
	return r.older[id]
}
