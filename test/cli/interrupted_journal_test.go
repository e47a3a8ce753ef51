package cli_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
)

// journal writes keys through kvctl, and knows which of them the cluster must have.
// Each key is written once, so that no later write can cover up its loss.
type journal struct {
	user         user
	random       *rand.Rand
	transactions int
	acknowledged map[string]string
}

func newJournal(u user, random *rand.Rand) *journal {
	return &journal{user: u, random: random, acknowledged: make(map[string]string)}
}

// load gives every possible shard a key, with a value that takes a slow copy some time.
func (j *journal) load() {
	for letter := range strings.SplitSeq(letters, "") {
		j.acknowledged[letter] = strings.Repeat(letter, 2048)
	}
	j.user.transact(func(id string) (results []result) {
		for key, value := range j.acknowledged {
			results = append(results, j.user.kvctl("put", "--txn", id, key, value))
		}
		return results
	})
}

// transaction reads an old key and writes new ones, on the first shard, the last, and any.
type transaction struct {
	journal *journal
	id      string
	writes  map[string]string
	// ready says that every step before the commit has succeeded.
	ready      bool
	committing sync.WaitGroup
	commit     result
}

// begin runs a transaction up to its commit.
func (j *journal) begin() *transaction {
	j.transactions++
	x := &transaction{journal: j, writes: make(map[string]string)}
	for _, letter := range []byte{'a', 'z', pick(j.random, []byte(letters))} {
		x.writes[fmt.Sprintf("%c%d", letter, j.transactions)] = fmt.Sprint(j.random.Uint32())
	}
	old := pick(j.random, slices.Sorted(maps.Keys(j.acknowledged)))

	begun := j.user.kvctl("begin")
	if begun.failedCleanly() {
		return x
	}
	x.id = begun.ok()
	read := j.user.kvctl("get", "--txn", x.id, old)
	if read.failedCleanly() {
		return x
	}
	read.prints(j.acknowledged[old] + "\n")
	for key, value := range x.writes {
		written := j.user.kvctl("put", "--txn", x.id, key, value)
		if written.failedCleanly() {
			return x
		}
		written.ok()
	}
	x.ready = true
	return x
}

// start sends the commit, and does not wait for it.
func (x *transaction) start() {
	if x.ready {
		x.committing.Go(func() { x.commit = x.journal.user.kvctl("commit", x.id) })
	}
}

// awaitOutcome waits for the outcome of the commit, and records the writes if they count.
func (x *transaction) awaitOutcome() (committed bool) {
	if !x.ready {
		return false
	}
	x.committing.Wait()
	u, outcome := x.journal.user, x.commit
	if outcome.code == exitUnknown {
		eventually(u.t, "an unknown outcome is resolved", func() bool {
			outcome = u.kvctl("resolve", x.id)
			return outcome.code != exitUnknown && outcome.code != exitUnavailable
		})
	}
	if outcome.failedCleanly() {
		return false
	}
	outcome.ok()
	maps.Copy(x.journal.acknowledged, x.writes)
	return true
}

// commitOne tries transactions until one is acknowledged.
func (j *journal) commitOne() {
	eventually(j.user.t, "a transaction commits", func() bool {
		x := j.begin()
		x.start()
		return x.awaitOutcome()
	})
}

// verify requires the cluster to have the acknowledged keys, and no others.
func (j *journal) verify() {
	t := j.user.t
	var scan result
	eventually(t, "a scan succeeds", func() bool {
		scan = j.user.kvctl("scan")
		return !scan.failedCleanly()
	})
	found := make(map[string]string)
	for line := range strings.Lines(scan.ok()) {
		key, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "\t")
		found[key] = value
	}
	for key, value := range j.acknowledged {
		if found[key] != value {
			t.Errorf("%s was acknowledged as %.20q, and is now %.20q", key, value, found[key])
		}
		delete(found, key)
	}
	for key := range found {
		t.Errorf("%s is there, though its transaction did not commit", key)
	}
	if t.Failed() {
		t.FailNow()
	}
}
