package txn

// The limits that users see.
const (
	MaxKeyBytes   = 16 << 10
	MaxValueBytes = 4 << 20
	// MaxTxnBytes bounds the keys and values that one transaction writes, and
	// separately the keys that it locks by reading.
	MaxTxnBytes = 64 << 20
	// MaxRanges bounds a transaction's range deletions, and the separate ranges
	// that it scans on a shard.
	MaxRanges = 4096
	// MaxSavepoints bounds a transaction's savepoints, and so its nesting.
	MaxSavepoints = 1024
	// MaxNameBytes bounds the name of a savepoint.
	MaxNameBytes = 128
)

// ChunkBytes is the size at which writes, keys and rows are cut into several
// messages or log entries. A chunk exceeds it only by holding a single item.
const ChunkBytes = 512 << 10

// ItemOverhead is added to each item's size when filling a chunk, so that a
// chunk of tiny items is bounded too.
const ItemOverhead = 32

// CheckKey refuses a key outside the limits.
func CheckKey(key []byte) error {
	switch {
	case len(key) == 0:
		return Invalid.Errorf("the key is empty; a key is 1 byte to 16 KiB")
	case len(key) > MaxKeyBytes:
		return TooLarge.Errorf("the key is %d bytes; the limit is 16 KiB (%d bytes)", len(key), MaxKeyBytes)
	}
	return nil
}

// CheckKeys refuses the first key outside the limits.
func CheckKeys(keys [][]byte) error {
	for _, key := range keys {
		if err := CheckKey(key); err != nil {
			return err
		}
	}
	return nil
}

// Check refuses bounds outside the limits. A bound may be one byte longer than
// a key, to name the place just after the longest one.
func (r Range) Check() error {
	if n := max(len(r.Start), len(r.End)); n > MaxKeyBytes+1 {
		return TooLarge.Errorf("a range bound is %d bytes; the limit is 16 KiB (%d bytes)", n, MaxKeyBytes)
	}
	return nil
}

// Check refuses a query outside the limits.
func (q Query) Check() error {
	if q.Limit < 0 {
		return Invalid.Errorf("the scan limit is %d; it cannot be negative", q.Limit)
	}
	return q.Range.Check()
}

// Check refuses a client's write that is outside the limits. It also refuses
// KindRead, which only a gateway may send.
func (w Write) Check() error {
	if len(w.Value) > MaxValueBytes {
		return TooLarge.Errorf("the value is %d bytes; the limit is 4 MiB (%d bytes)", len(w.Value), MaxValueBytes)
	}
	if err := w.Conditions.check(w.Op); err != nil {
		return err
	}
	switch w.Op.Kind() {
	case KindChange:
		if w.Op.Ranged() {
			return w.Range().Check()
		}
		return CheckKey(w.Key)
	case KindSavepoint:
		if len(w.Key) == 0 || len(w.Key) > MaxNameBytes {
			return Invalid.Errorf("the name of a savepoint is 1 to %d bytes, not %d", MaxNameBytes, len(w.Key))
		}
		return nil
	default:
		return Invalid.Errorf("unknown write operation %d", w.Op)
	}
}

func (g *Conditions) check(op Op) error {
	switch {
	case g == nil:
	case !op.ChangesOneKey():
		return Invalid.Errorf("only a put, a delete or an add of one key can have a condition")
	case g.Min != nil && op != Add:
		return Invalid.Errorf("only an add can have a minimum")
	case g.Absent && (g.Exists || g.Equal):
		return Invalid.Errorf("the conditions contradict each other: the key cannot be both absent and present")
	case len(g.Value) > MaxValueBytes:
		return TooLarge.Errorf("the expected value is %d bytes; the limit is 4 MiB (%d bytes)", len(g.Value), MaxValueBytes)
	}
	return nil
}

// CheckWrites adds the writes to the size of a transaction, and returns the new
// size. It fails if a write, or the new size, is over a limit.
func CheckWrites(size int, writes ...Write) (int, error) {
	for _, w := range writes {
		if err := w.Check(); err != nil {
			return 0, err
		}
		if w.Op.Changes() {
			size += w.Size()
		}
	}
	if size > MaxTxnBytes {
		return 0, TooLarge.Errorf("the transaction would write %d bytes; the limit is 64 MiB (%d bytes) of keys and values", size, MaxTxnBytes)
	}
	return size, nil
}

// Chunk splits off as many leading items as fit in ChunkBytes, and at least one.
func Chunk[T any](items []T, size func(T) int) (head, rest []T) {
	total := 0
	for i, item := range items {
		total += size(item) + ItemOverhead
		if total > ChunkBytes && i > 0 {
			return items[:i], items[i:]
		}
	}
	return items, nil
}
