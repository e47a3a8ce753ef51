package pending

import (
	"maps"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// note borrows the codec of a type that has an id and a text.
type note struct{ txn.Error }

func (n *note) Txn() txn.ID { return n.ID }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T) *pebble.DB {
	db, err := pebble.Open("", &pebble.Options{FS: vfs.NewMem()})
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	return db
}

func load(t *testing.T, db *pebble.DB) *Set[note, *note] {
	s, err := Load[note](db, 1)
	must(t, err)
	return s
}

func commit(t *testing.T, db *pebble.DB, s *Set[note, *note]) (writes uint32) {
	b := db.NewBatch()
	must(t, s.Flush(b))
	writes = b.Count()
	must(t, b.Commit(pebble.NoSync))
	must(t, b.Close())
	return writes
}

func pages(t *testing.T, db *pebble.DB) map[string]string {
	all := make(map[string]string)
	must(t, storage.Walk(db, storage.GroupSpan(1), func(key, value []byte) error {
		all[string(key)] = string(value)
		return nil
	}))
	return all
}

func stored(t *testing.T, db *pebble.DB) map[txn.ID]string {
	all := make(map[txn.ID]string)
	must(t, Each(db, 1, func(n *note) error {
		if _, twice := all[n.ID]; twice {
			t.Errorf("record %d is stored twice", n.ID[0])
		}
		all[n.ID] = n.Detail
		return nil
	}))
	return all
}

// One replica stays up. The other restarts before every entry, and its engine
// flushes and compacts, which would bring back a page that was set twice.
func TestReplicasStoreTheSamePagesAndMatchAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	steadyDB, restartedDB := open(t), open(t)
	steady := load(t, steadyDB)
	want, onOwnPage := make(map[txn.ID]string), make(map[txn.ID]bool)
	for entry := range 500 {
		restarted := load(t, restartedDB)
		for range random.IntN(20) {
			id, text := txn.ID{byte(random.IntN(24))}, strings.Repeat("x", random.IntN(1<<random.IntN(16)))
			switch random.IntN(5) {
			case 0, 1:
				steady.Remove(id)
				restarted.Remove(id)
				delete(want, id)
				delete(onOwnPage, id)
			case 2:
				steady.PutOnOwnPage(&note{txn.Error{ID: id, Detail: text}})
				restarted.PutOnOwnPage(&note{txn.Error{ID: id, Detail: text}})
				want[id] = text
				onOwnPage[id] = true
			default:
				steady.Put(&note{txn.Error{ID: id, Detail: text}})
				restarted.Put(&note{txn.Error{ID: id, Detail: text}})
				want[id] = text
				delete(onOwnPage, id)
			}
		}
		commit(t, steadyDB, steady)
		commit(t, restartedDB, restarted)
		if entry%3 == 0 {
			must(t, restartedDB.Flush())
		}
		if entry%50 == 0 {
			must(t, restartedDB.Compact(t.Context(), []byte{0}, []byte{0xff}, false))
		}
		if !maps.Equal(stored(t, restartedDB), want) || steady.Len() != len(want) {
			t.Fatalf("after entry %d the records are not those that were put", entry)
		}
		if !maps.Equal(pages(t, steadyDB), pages(t, restartedDB)) {
			t.Fatalf("after entry %d the replicas' pages differ", entry)
		}
		for id := range onOwnPage {
			if n, err := Find[note](restartedDB, 1, id); n == nil || n.ID != id || n.Detail != want[id] {
				t.Fatalf("after entry %d, record %d is not found: %v", entry, id[0], err)
			}
		}
	}
}

func TestAnEntrysRecordsShareAPageOfBoundedSize(t *testing.T) {
	db := open(t)
	s := load(t, db)
	put := func(size int) {
		for i := range byte(20) {
			s.Put(&note{txn.Error{ID: txn.ID{i}, Detail: strings.Repeat("x", size)}})
		}
	}
	put(100)
	if commit(t, db, s) != 1 {
		t.Error("20 small records took more than one write")
	}
	put(pageBytes / 4)
	commit(t, db, s)
	for _, page := range pages(t, db) {
		if len(page) > pageBytes {
			t.Errorf("a page has %d bytes", len(page))
		}
	}
	for i := range byte(20) {
		s.Remove(txn.ID{i})
	}
	commit(t, db, s)
	if len(pages(t, db)) != 0 {
		t.Error("an empty set left pages behind")
	}
}

func TestADamagedPageIsAnError(t *testing.T) {
	db := open(t)
	must(t, db.Set(keyOf(1, txn.ID{}), []byte{0x80, 0x81}, nil))
	_, loadErr := Load[note](db, 1)
	_, findErr := Find[note](db, 1, txn.ID{})
	if eachErr := Each(db, 1, func(*note) error { return nil }); loadErr == nil || findErr == nil || eachErr == nil {
		t.Errorf("a page that was cut short gave %v, %v and %v", loadErr, findErr, eachErr)
	}
}
