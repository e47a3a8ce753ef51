package compat

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/kvd-db/kvd/kv"
)

// A fixture's crowd is a set of transactions that end at the same time, so that their
// records share pages. Each writes two shards. Those with even numbers commit, and
// the others stay prepared.
const crowdSize = 16

func crowdKeys(i int) []string { return []string{fmt.Sprint("crowd", i), fmt.Sprint("throng", i)} }

func crowdRows() rows {
	all := make(rows)
	for i := range crowdSize {
		for _, key := range crowdKeys(i) {
			all[key] = "of " + key
		}
	}
	return all
}

// runCrowd runs the transactions, and returns a line for each: its id, and its commit
// timestamp or zero.
func runCrowd(t *testing.T, db *kv.DB) []byte {
	lines, errs := make([][]byte, crowdSize), make([]error, crowdSize)
	var ending sync.WaitGroup
	for i := range crowdSize {
		tx, err := db.Begin(t.Context())
		must(t, err)
		for _, key := range crowdKeys(i) {
			must(t, tx.Put([]byte(key), []byte(crowdRows()[key])))
		}
		ending.Go(func() {
			var at kv.Timestamp
			if i%2 == 0 {
				at, errs[i] = tx.Commit(t.Context())
			} else {
				errs[i] = tx.Prepare(t.Context())
			}
			lines[i] = fmt.Appendln(nil, tx.ID(), at)
		})
	}
	ending.Wait()
	must(t, errors.Join(errs...))
	return bytes.Join(lines, nil)
}

// checkCrowd resolves the transactions that committed, and commits the prepared ones.
func checkCrowd(t *testing.T, db *kv.DB, fixture string) {
	lines, err := os.ReadFile(filepath.Join(fixture, "crowd.txt"))
	must(t, err)
	for line := range bytes.Lines(lines) {
		var id kv.TxID
		var want kv.Timestamp
		_, err := fmt.Sscan(string(line), &id, &want)
		must(t, err)
		if want == 0 {
			_, err = db.CommitPrepared(t.Context(), id)
			must(t, err)
		} else if at, err := db.Resolve(t.Context(), id); at != want {
			t.Errorf("%s resolves to %d, %v; want %d", id, at, err, want)
		}
	}
}
