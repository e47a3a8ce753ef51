package property

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

// draft is what an open transaction should see, and how it should end.
type draft struct {
	own state
	// unmet lists the keys whose conditions or sums will fail the commit.
	unmet []string
	// unreadable says that a sum has failed, which would fail a read as well.
	unreadable bool
	// recent is the key written last, so that writes pile up on it.
	recent []byte
}

var errUndo = errors.New("undo the inner transaction")

func (r *run) transaction() {
	d := &draft{own: maps.Clone(r.now), recent: r.key()}
	optimistic := r.oneIn(3)
	var options []kv.TxOption
	r.note("begin, optimistic %t", optimistic)
	if optimistic {
		options = append(options, kv.Optimistic())
	}
	tx, err := r.db.Begin(r.ctx, options...)
	r.must(err)
	if optimistic && r.oneIn(3) {
		r.overtake(tx, d)
		return
	}
	r.body(tx, d, 0)
	var at kv.Timestamp
	switch n := r.IntN(10); {
	case n < 2:
		r.note("rollback")
		r.must(tx.Rollback(r.ctx))
		return
	case n < 4:
		r.note("prepare, and commit by id")
		if err = tx.Prepare(r.ctx); err == nil {
			at, err = r.db.CommitPrepared(r.ctx, tx.ID())
		}
	default:
		r.note("commit")
		at, err = tx.Commit(r.ctx)
	}
	r.ended(d, at, err)
}

func (r *run) ended(d *draft, at kv.Timestamp, err error) {
	if len(d.unmet) == 0 {
		r.now = d.own
		r.committed(at, err)
	} else if !errors.Is(err, kv.ErrConditionFailed) || !slices.Contains(d.unmet, string(txn.AsError(err).Key)) {
		r.must(fmt.Errorf("want a failed condition on one of %.20q; got %w", d.unmet, err))
	}
}

// overtake writes a key that an optimistic transaction has read, by itself or in a
// range. The transaction goes on seeing its snapshot, and cannot commit.
func (r *run) overtake(tx *kv.Tx, d *draft) {
	key := r.key()
	if r.oneIn(2) {
		_, err := tx.GetMany(r.ctx, [][]byte{key})
		r.must(err)
	} else {
		r.checkScan(d.own, query{keys: kv.Prefix(key[:1])}, func(q query) []kv.Pair { return r.scan(tx, q) })
	}
	r.note("  another writes %.20q", key)
	if d.own.get(key) != nil && r.oneIn(2) {
		delete(r.now, string(key))
		r.committed(r.db.Delete(r.ctx, key))
	} else {
		r.now[string(key)] = "overtaken"
		r.committed(r.db.Put(r.ctx, key, []byte("overtaken")))
	}
	r.body(tx, d, 0)
	r.must(tx.Put(r.key(), nil))
	if _, err := tx.Commit(r.ctx); !errors.Is(err, kv.ErrAborted) {
		r.must(fmt.Errorf("want the commit aborted; got %w", err))
	}
}

func (r *run) body(tx *kv.Tx, d *draft, depth int) {
	for range 1 + r.IntN(10>>depth) {
		switch n := r.IntN(12); {
		case n == 0 && depth < 3:
			r.nested(tx, d, depth+1)
		case n < 7 || d.unreadable:
			r.write(tx, d)
		case n < 9:
			r.read(tx, d.own, kv.ForUpdate())
		default:
			r.read(tx, d.own)
		}
	}
}

func (r *run) nested(tx *kv.Tx, d *draft, depth int) {
	want := []error{nil, errUndo}[r.IntN(2)]
	inner := *d
	inner.own = maps.Clone(d.own)
	r.note("  nest")
	err := tx.Nested(func(tx *kv.Tx) error {
		r.body(tx, &inner, depth)
		return want
	})
	r.note("  end the nest with %v", want)
	if !errors.Is(err, want) {
		r.must(fmt.Errorf("it returned %w", err))
	}
	if want == nil {
		*d = inner
	}
}

func (r *run) write(tx *kv.Tx, d *draft) {
	if !r.oneIn(3) {
		d.recent = r.key()
	}
	switch key, n := d.recent, r.IntN(40); {
	case n < 19:
		value := r.value()
		r.note("  put %.20q, %d bytes", key, len(value))
		r.must(tx.Put(key, value, r.condition(d, key)...))
		d.own[string(key)] = string(value)
	case n < 25:
		r.note("  delete %.20q", key)
		r.must(tx.Delete(key, r.condition(d, key)...))
		delete(d.own, string(key))
	case n < 33:
		if _, ok := d.own.sum(key, 0); !ok && !r.oneIn(8) {
			r.must(tx.Delete(key))
			delete(d.own, string(key))
		}
		delta, options := r.add(d, key)
		r.must(tx.Add(key, delta, options...))
	case n < 38:
		keys := r.bounds()
		r.note("  delete range %.20q", keys)
		d.own.deleteRange(keys)
		r.must(tx.DeleteRange(keys))
	default:
		r.putRun(tx, d)
	}
}

// putRun may write enough to be staged, with a condition on every key.
func (r *run) putRun(tx *kv.Tx, d *draft) {
	stride := 1 + r.IntN(2)
	mark := r.Uint32()
	wrong := r.IntN(4 * runLength)
	padding := ""
	if r.oneIn(2) {
		padding = strings.Repeat(" ", 4*txn.ChunkBytes*stride/runLength)
	}
	r.note("  put the run with a stride of %d, padded by %d, with a wrong condition at %d", stride, len(padding), wrong)
	for i := 0; i < runLength; i += stride {
		key, value := runKey(i), fmt.Sprint(mark, i, padding)
		r.must(tx.Put(key, []byte(value), d.presence(key, i != wrong)))
		d.own[string(key)] = value
	}
}

// presence returns IfExists or IfAbsent: the one that holds, or else the other.
func (d *draft) presence(key []byte, holds bool) kv.WriteOption {
	if !holds {
		d.unmet = append(d.unmet, string(key))
	}
	if _, found := d.own[string(key)]; found == holds {
		return kv.IfExists()
	}
	return kv.IfAbsent()
}

// condition draws either no condition, or a condition that holds nine times in ten.
func (r *run) condition(d *draft, key []byte) []kv.WriteOption {
	value := d.own.get(key)
	holds := !r.oneIn(10)
	switch n := r.IntN(4); {
	case n < 2:
		return nil
	case n == 2 || holds && (value == nil || len(value) >= txn.ChunkBytes):
		r.note("    if present or absent, which holds: %t", holds)
		return []kv.WriteOption{d.presence(key, holds)}
	case !holds:
		d.unmet = append(d.unmet, string(key))
		if value != nil {
			value = []byte("never written")
		}
	}
	r.note("    if %.20q, which holds: %t", value, holds)
	return []kv.WriteOption{kv.IfValue(value)}
}

// add draws an addition to key, and enters it in the draft.
func (r *run) add(d *draft, key []byte) (delta int64, options []kv.WriteOption) {
	delta, least := r.delta(), r.delta()
	r.note("  add %d to %.20q", delta, key)
	options = r.condition(d, key)
	sum, ok := d.own.sum(key, delta)
	d.unreadable = d.unreadable || !ok
	if r.oneIn(3) {
		if r.oneIn(2) {
			least = sum
		}
		r.note("    leaving at least %d", least)
		options = append(options, kv.Min(least))
		ok = ok && sum >= least
	}
	d.own[string(key)] = fmt.Sprint(sum)
	if !ok {
		d.unmet = append(d.unmet, string(key))
	}
	return delta, options
}

func (r *run) singleAdd() {
	d := &draft{own: maps.Clone(r.now)}
	key := r.key()
	r.note("db")
	delta, options := r.add(d, key)
	at, err := r.db.Add(r.ctx, key, delta, options...)
	r.ended(d, at, err)
}
