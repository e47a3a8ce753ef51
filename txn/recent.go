package txn

//msgp:ignore Recent

// Recent is a bounded map from transactions to values. It keeps at least the
// latest Keep entries, and at most twice as many.
type Recent[T any] struct {
	Keep         int
	newer, older map[ID]T
}

// Add remembers what is known of a transaction.
func (r *Recent[T]) Add(id ID, known T) {
	if r.newer == nil || len(r.newer) >= r.Keep {
		r.older = r.newer
		r.newer = make(map[ID]T)
	}
	r.newer[id] = known
}

// Get returns what was added for a transaction, or zero if it has been forgotten.
func (r *Recent[T]) Get(id ID) T {
	if known, ok := r.newer[id]; ok {
		return known
	}
	return r.older[id]
}
