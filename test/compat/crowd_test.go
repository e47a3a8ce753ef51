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

// The crowd is transactions that end at once, so that their records share pages.
// Each writes two shards. The even ones commit, and the odd ones stay prepared.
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

// gatherCrowd returns a line for each: its id, and its timestamp or zero.
func gatherCrowd(t *testing.T, db *kv.DB) []byte {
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

// checkCrowd resolves those that committed, and commits the others.
func checkCrowd(t *testing.T, db *kv.DB, fixture string) {
	lines, err := os.ReadFile(filepath.Join(fixture, "crowd.txt"))
	must(t, err)
	for line := range bytes.Lines(lines) {
		var id kv.TxID
		var want kv.Timestamp
		_, err := fmt.Sscan(string(line), &id, &want)
		if must(t, err); want == 0 {
			_, err = db.CommitPrepared(t.Context(), id)
			must(t, err)
		} else if at, err := db.Resolve(t.Context(), id); at != want {
			t.Errorf("%s resolves to %d, %v; want %d", id, at, err, want)
		}
	}
}
