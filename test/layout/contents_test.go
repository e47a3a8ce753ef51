package layout

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"

	"github.com/kvd-db/kvd/kv"
)

// contents is every key and its value.
type contents map[string]string

func (r *rig) read(at kv.Timestamp) (got contents) {
	r.Helper()
	scan := func(s *kv.Snapshot) error {
		got = contents{}
		for pair, err := range s.Scan(r.ctx, kv.Range{}) {
			if err != nil {
				return err
			}
			got[string(pair.Key)] = string(pair.Value)
		}
		return nil
	}
	if at == 0 {
		r.must(r.db.View(r.ctx, scan))
	} else {
		r.must(r.db.ViewAt(r.ctx, at, scan))
	}
	return got
}

func (r *rig) same(got, want contents) {
	r.Helper()
	for _, side := range []contents{got, want} {
		for key := range side {
			if got[key] != want[key] {
				r.Fatalf("key %q is %.20q, want %.20q", key, got[key], want[key])
			}
		}
	}
}

// audit checks the contents, that nothing is left in doubt, and that replicas agree.
func (r *rig) audit() {
	r.Helper()
	r.same(r.read(0), r.want)
	r.must(r.c.AwaitQuiet(r.ctx))
	r.must(r.c.Check(r.ctx))
}

// commit is how a transaction ended. Its timestamp is zero if it was aborted.
type commit struct {
	id  kv.TxID
	key string
	at  kv.Timestamp
}

func (r *rig) put(value string, keys ...string) (c commit) {
	r.Helper()
	at, err := r.db.Update(r.ctx, func(tx *kv.Tx) (err error) {
		c.id = tx.ID()
		for _, key := range keys {
			r.want[key] = value
			err = errors.Join(err, tx.Put([]byte(key), []byte(value)))
		}
		return err
	})
	r.must(err)
	c.key, c.at = keys[0], at
	return c
}

// noise returns bytes that do not compress.
func noise(size int) string {
	var value bytes.Buffer
	for range size {
		value.WriteByte(byte(rand.Uint32()))
	}
	return value.String()
}

func (r *rig) fill(prefix string, keys, size int) {
	r.Helper()
	for i := range keys {
		r.put(noise(size), fmt.Sprintf("%s%04d", prefix, i))
	}
}

// load writes keys on both sides of the boundary.
func (r *rig) load() commit {
	return r.put("first", "a", "k", "l", "ly", "m", "ma", "mz", "n", "s", "z")
}

// straddle opens a transaction that writes, and deletes a range, across the boundary.
func (r *rig) straddle() *kv.Tx {
	r.Helper()
	tx, err := r.db.Begin(r.ctx)
	r.must(err)
	r.must(tx.DeleteRange(kv.Range{Start: []byte("lx"), End: []byte("mx")}))
	for _, key := range []string{"l", "lz", "mb", "n", "z"} {
		r.must(tx.Put([]byte(key), []byte("straddled")))
	}
	return tx
}

// straddled notes that the transaction of straddle has committed.
func (r *rig) straddled() {
	maps.DeleteFunc(r.want, func(key, _ string) bool { return "lx" <= key && key < "mx" })
	for _, key := range []string{"l", "lz", "mb", "n", "z"} {
		r.want[key] = "straddled"
	}
}

func (r *rig) resolves(commits ...commit) {
	r.Helper()
	for _, c := range commits {
		for _, hint := range []string{c.key, ""} {
			at, err := r.resolve(c.id, hint)
			if at != c.at || c.at == 0 && !errors.Is(err, kv.ErrAborted) {
				r.Fatalf("the transaction on %q resolves with hint %q to %d, %v; want %d", c.key, hint, at, err, c.at)
			}
		}
	}
}

// past is what a change of layout must carry along.
type past struct {
	at       kv.Timestamp
	contents contents
	commits  []commit
	prepared kv.TxID
}

// makePast leaves old versions, outcomes, and a prepared transaction across the boundary.
func (r *rig) makePast() (p past) {
	r.Helper()
	first := r.load()
	p.at = first.at
	p.contents = maps.Clone(r.want)
	p.commits = []commit{first, r.put("left", "k"), r.put("right", "s")}
	aborted := r.straddle()
	r.must(aborted.Prepare(r.ctx))
	r.must(r.db.AbortPrepared(r.ctx, aborted.ID()))
	p.commits = append(p.commits, commit{id: aborted.ID(), key: "n"})
	prepared := r.straddle()
	r.must(prepared.Prepare(r.ctx))
	p.prepared = prepared.ID()
	return p
}

// checkPast requires all that makePast left, and commits the prepared transaction.
func (r *rig) checkPast(p past) {
	r.Helper()
	r.same(r.read(p.at), p.contents)
	at, err := r.db.CommitPrepared(r.ctx, p.prepared)
	r.must(err)
	r.straddled()
	r.resolves(append(p.commits, commit{p.prepared, "n", at})...)
	r.put("last", "b", "o")
	r.audit()
}
