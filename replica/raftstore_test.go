package replica

import (
	"bytes"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

var bothStores = []storage.RaftStore{storage.SharedRaftStore, storage.BoltRaftStore}

// storeDir is a data directory on the real file system, without a Host.
type storeDir struct {
	*testing.T
	path string
	dir  *storage.Dir
	disk *disk
}

func newStoreDir(t *testing.T, kind storage.RaftStore) *storeDir {
	d := &storeDir{T: t, path: t.TempDir()}
	d.open(kind, true)
	d.must(storage.WriteIdentity(d.dir, new("a node")))
	t.Cleanup(d.close)
	return d
}

func (d *storeDir) must(err error) {
	d.Helper()
	if err != nil {
		d.Fatal(err)
	}
}

func (d *storeDir) open(kind storage.RaftStore, fresh bool) {
	var err error
	d.dir, err = storage.OpenDirWith(vfs.Default, d.path, kind)
	d.must(err)
	// There are fewer descriptors than groups, so Bolt files are closed and opened again.
	sizes := storage.Sizes{Cache: 1 << 20, Memtable: 4 << 20, OpenFiles: 2}
	engines, err := d.dir.OpenEngines(fresh, sizes, slog.New(slog.DiscardHandler), func(err error) { d.Error(err) })
	d.must(err)
	d.disk = &disk{engines: engines}
}

func (d *storeDir) close() {
	if d.disk != nil {
		d.must(d.disk.engines.Close())
		d.must(d.dir.Close())
		d.disk = nil
	}
}

func (d *storeDir) reopen() {
	d.close()
	d.open(storage.AnyRaftStore, false)
}

// kill goes on with a copy of the files, as a killed process would leave them.
func (d *storeDir) kill() {
	remains := d.TempDir()
	d.must(os.CopyFS(remains, os.DirFS(d.path)))
	d.close()
	d.path = remains
	d.open(storage.AnyRaftStore, false)
}

func (d *storeDir) create(group txn.GroupID, first stateChange) raftStore {
	d.Helper()
	s := d.disk.raftStore(group)
	d.must(s.create(txn.Member{Node: 1, Since: 2}, first))
	return s
}

func (d *storeDir) load(group txn.GroupID) (raftStore, storedState) {
	d.Helper()
	s := d.disk.raftStore(group)
	state, err := s.load()
	d.must(err)
	return s, state
}

func (d *storeDir) append(s raftStore, logs ...*raft.Log) {
	d.Helper()
	synced, err := s.append(logs)
	d.must(err)
	d.must(synced())
}

// expect checks a group's state, and that it has entries within its bounds and no others.
func (d *storeDir) expect(group txn.GroupID, want storedState) {
	d.Helper()
	s, got := d.load(group)
	if fmt.Sprint(got) != fmt.Sprint(want) {
		d.Fatalf("group %d holds %v, want %v", group, got, want)
	}
	for index := range Index(20) {
		record, err := s.entry(index)
		d.must(err)
		inLog := index != 0 && index >= want.first && index <= want.last
		if (record != nil) != inLog || inLog && fmt.Sprint(*record) != fmt.Sprint(fromRaft(testLog(index))) {
			d.Fatalf("entry %d of group %d is %v", index, group, record)
		}
	}
}

func testLog(index Index) *raft.Log {
	return &raft.Log{Index: uint64(index), Term: uint64(index / 2), Type: raft.LogType(index % 2), Data: bytes.Repeat([]byte{byte(index)}, int(index%3))}
}

func testLogs(from, through Index) (logs []*raft.Log) {
	for index := from; index <= through; index++ {
		logs = append(logs, testLog(index))
	}
	return logs
}

func TestEachRaftStoreKeepsTheContract(t *testing.T) {
	vote := voteRecord{Term: 3, Candidate: []byte("2.0")}
	snapshot := snapshotRecord{Index: 1, Term: 1, Members: []byte("members"), MembersIndex: 1}
	for name, c := range map[string]struct {
		// change starts from entries 2 to 9, in term 1, with the snapshot.
		change func(*storeDir, raftStore) error
		want   storedState
	}{
		"no change": {
			func(*storeDir, raftStore) error { return nil },
			storedState{first: 2, last: 9, term: 1, snapshot: snapshot},
		},
		"a term and then a vote": {
			func(d *storeDir, s raftStore) error {
				d.must(s.save(stateChange{term: 3}))
				return s.save(stateChange{vote: &vote})
			},
			storedState{first: 2, last: 9, term: 3, vote: vote, snapshot: snapshot},
		},
		"a cut prefix": {
			func(_ *storeDir, s raftStore) error { return s.deleteEntries(2, 5) },
			storedState{first: 6, last: 9, term: 1, snapshot: snapshot},
		},
		"a replaced suffix": {
			func(d *storeDir, s raftStore) error {
				d.append(s, &raft.Log{Index: 10, Data: []byte("lost")}, testLog(11))
				d.must(s.deleteEntries(7, 11))
				d.append(s, testLogs(7, 10)...)
				return nil
			},
			storedState{first: 2, last: 10, term: 1, snapshot: snapshot},
		},
		"an emptied log": {
			func(_ *storeDir, s raftStore) error { return s.deleteEntries(2, 9) },
			storedState{term: 1, snapshot: snapshot},
		},
		"a snapshot that replaces the log": {
			func(d *storeDir, s raftStore) error {
				d.must(s.save(stateChange{vote: &vote}))
				d.must(s.save(stateChange{term: 4, snapshot: &snapshotRecord{Index: 12}, dropEntries: true}))
				d.append(s, testLogs(13, 14)...)
				return nil
			},
			storedState{first: 13, last: 14, term: 4, vote: vote, snapshot: snapshotRecord{Index: 12}},
		},
		"an erased replica that returns blank": {
			func(d *storeDir, s raftStore) error {
				d.must(s.save(stateChange{vote: &vote}))
				d.must(s.erase())
				d.must(d.disk.raftStore(testGroup).erase())
				self, err := storage.Read[txn.Member](d.disk.engines.Log, storage.Key(testGroup, storage.Self))
				if self != nil {
					d.Fatal("the erased replica is still a member")
				}
				d.create(testGroup, stateChange{})
				return err
			},
			storedState{},
		},
	} {
		for _, kind := range bothStores {
			t.Run(name+"/"+string(kind), func(t *testing.T) {
				d := newStoreDir(t, kind)
				const neighbour = testGroup + 1
				d.append(d.create(neighbour, stateChange{term: 7}), testLogs(4, 15)...)
				s := d.create(testGroup, stateChange{term: 1, snapshot: &snapshot})
				d.append(s, testLogs(2, 9)...)
				d.must(c.change(d, s))
				if started := d.disk.started.Load(); started < 4 || d.disk.finished.Load() != started {
					t.Errorf("%d writes started and %d finished, so a stall would be misjudged", started, d.disk.finished.Load())
				}
				for _, then := range []func(){func() {}, d.kill, d.reopen} {
					then()
					d.expect(testGroup, c.want)
					d.expect(neighbour, storedState{first: 4, last: 15, term: 7})
				}
			})
		}
	}
}

func TestBoltFinishesDroppingALogAfterACrash(t *testing.T) {
	d := newStoreDir(t, storage.BoltRaftStore)
	s := d.create(testGroup, stateChange{term: 1}).(*boltStore)
	d.append(s, testLogs(2, 9)...)
	snapshot := snapshotRecord{Index: 5, Term: 4}
	d.must(s.setStateLocked(s.state.after(stateChange{term: 4, snapshot: &snapshot, dropEntries: true})))
	d.kill()
	d.expect(testGroup, storedState{term: 4, snapshot: snapshot})

	reloaded, _ := d.load(testGroup)
	d.append(reloaded, testLogs(6, 7)...)
	d.kill()
	d.expect(testGroup, storedState{first: 6, last: 7, term: 4, snapshot: snapshot})
}

// randomChange returns an operation that raft could ask of a store in the given state.
func randomChange(rng *rand.Rand, state storedState) func(*storeDir, raftStore) {
	within := func() Index { return state.first + Index(rng.Uint64N(uint64(state.last-state.first)+1)) }
	save := func(change stateChange) func(*storeDir, raftStore) {
		return func(d *storeDir, s raftStore) { d.must(s.save(change)) }
	}
	deleteEntries := func(from, through Index) func(*storeDir, raftStore) {
		return func(d *storeDir, s raftStore) { d.must(s.deleteEntries(from, through)) }
	}
	switch choice := rng.IntN(16); {
	case choice == 0:
		return save(stateChange{term: state.term + 1})
	case choice == 1:
		return save(stateChange{vote: &voteRecord{Term: state.term, Candidate: fmt.Append(nil, rng.IntN(9))}})
	case choice == 2:
		snapshot := snapshotRecord{Index: max(state.last, state.snapshot.Index) + 5, Term: state.term}
		return save(stateChange{term: state.term + 1, snapshot: &snapshot, dropEntries: true})
	case choice == 3 && state.last != 0:
		return save(stateChange{snapshot: &snapshotRecord{Index: within(), Term: state.term, Members: []byte("members")}})
	case choice <= 5 && state.last != 0:
		return deleteEntries(state.first, within())
	case choice <= 7 && state.last != 0:
		return deleteEntries(within(), state.last)
	}
	// Some entries are many pages long, and some batches make Bolt's tree three levels deep.
	shape := []struct{ count, bytes int }{{1, 10}, {8, 300}, {32, 2000}, {3, 40_000}, {700, 1500}}[rng.IntN(5)]
	next := state.last + 1
	if state.last == 0 {
		next = state.snapshot.Index + 1
	}
	logs := make([]*raft.Log, 1+rng.IntN(shape.count))
	for i := range logs {
		data := bytes.Repeat([]byte{byte(rng.Uint32())}, rng.IntN(shape.bytes))
		logs[i] = &raft.Log{Index: uint64(next) + uint64(i), Term: uint64(state.term), Type: raft.LogType(rng.IntN(2)), Data: data}
	}
	return func(d *storeDir, s raftStore) { d.append(s, logs...) }
}

// walk closes the directory, and returns what a reader then finds in it.
func (d *storeDir) walk() (entries []byte) {
	d.close()
	dir, err := storage.OpenStoppedDir(d.path)
	d.must(err)
	d.must(dir.WalkEntries(func(group txn.GroupID, index uint64, record []byte) error {
		entries = append(fmt.Appendf(entries, "%d/%d:", group, index), record...)
		return nil
	}))
	d.must(dir.Close())
	return entries
}

func TestTheRaftStoresAgreeOnRandomOperations(t *testing.T) {
	const seeds, steps, groups = 4, 100, 3
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 0))
			shared, bolt := newStoreDir(t, storage.SharedRaftStore), newStoreDir(t, storage.BoltRaftStore)
			onBoth := func(do func(*storeDir)) {
				do(shared)
				do(bolt)
			}
			for group := range txn.GroupID(groups) {
				onBoth(func(d *storeDir) { d.create(group+1, stateChange{}) })
			}
			for step := range steps {
				group := 1 + txn.GroupID(rng.IntN(groups))
				sharedStore, state := shared.load(group)
				boltStore, _ := bolt.load(group)
				switch rng.IntN(30) {
				case 0, 1:
					onBoth((*storeDir).reopen)
				case 2:
					if !bytes.Equal(shared.walk(), bolt.walk()) {
						t.Fatalf("step %d: a reader finds different entries", step)
					}
					onBoth((*storeDir).reopen)
				case 3:
					onBoth(func(d *storeDir) {
						d.must(d.disk.raftStore(group).erase())
						d.create(group, stateChange{term: 1})
					})
				case 4:
					onBoth(func(d *storeDir) { d.must(d.disk.engines.Mark()) })
				default:
					change := randomChange(rng, state)
					change(shared, sharedStore)
					change(bolt, boltStore)
				}
				expectAlike(shared, bolt, group, rng, step)
			}
			if !bytes.Equal(shared.walk(), bolt.walk()) {
				t.Fatal("at the end, a reader finds different entries")
			}
		})
	}
}

// expectAlike compares a group's state, the entries around its bounds, and some others.
func expectAlike(a, b *storeDir, group txn.GroupID, rng *rand.Rand, step int) {
	storeA, stateA := a.load(group)
	storeB, stateB := b.load(group)
	if fmt.Sprint(stateA) != fmt.Sprint(stateB) {
		a.Fatalf("step %d: group %d holds %v and %v", step, group, stateA, stateB)
	}
	indexes := []Index{max(stateA.first, 1) - 1, stateA.first, stateA.last, stateA.last + 1}
	for range 8 {
		indexes = append(indexes, Index(rng.Uint64N(uint64(stateA.last)+2)))
	}
	for _, index := range indexes {
		entryA, err := storeA.entry(index)
		a.must(err)
		entryB, err := storeB.entry(index)
		b.must(err)
		if (entryA == nil) != (entryB == nil) || entryA != nil && !bytes.Equal(codec.Encode(entryA), codec.Encode(entryB)) {
			a.Fatalf("step %d: entry %d of group %d differs", step, index, group)
		}
	}
}
