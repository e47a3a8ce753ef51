// Package pending stores a state machine's unfinished transactions: a shard's
// prepared ones, and a coordinator's decisions without a DONE.
//
// Most live for a few milliseconds, and an engine key for each would be over
// half of a commit's writes. So those that one entry adds share a page, which
// is stored again without the ones that have gone:
//
//  1. A page holds exactly its live records, and its key is the id of the last.
//  2. A page never grows once it is stored, so a set that is loaded from the
//     engine goes on to write the same pages as one that stayed in memory.
//  3. A key is deleted before it is set again, so each deletion cancels one
//     write, and the two vanish together.
package pending

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// pageBytes bounds what is written again when one record goes. A larger record
// has a page to itself. It is part of the stored format.
const pageBytes = 16 << 10

// Record is a pointer to T, the record of one transaction.
type Record[T any] interface {
	codec.Pointer[T]
	Txn() txn.ID
}

// Set is one group's records. Only the applying goroutine uses it.
type Set[T any, P Record[T]] struct {
	group   txn.GroupID
	places  map[txn.ID]place[P]
	open    *page[P]   // takes the records that this entry adds
	changed []*page[P] // by this entry
	scratch []byte
}

type place[P any] struct {
	record P
	page   *page[P]
}

type page[P any] struct {
	records []P
	key     []byte // nil until it is stored
	size    int    // while it is open
	changed bool
}

// Load reads a group's set.
func Load[T any, P Record[T]](r pebble.Reader, group txn.GroupID) (*Set[T, P], error) {
	s := &Set[T, P]{group: group, places: make(map[txn.ID]place[P])}
	err := storage.Walk(r, storage.KindSpan(group, storage.Pending), func(key, value []byte) (err error) {
		p := &page[P]{key: slices.Clone(key)}
		p.records, err = decode[T, P](key, value)
		for _, record := range p.records {
			s.places[record.Txn()] = place[P]{record, p}
		}
		return err
	})
	return s, err
}

// Get returns a transaction's record, or nil. Whoever changes it must Put it again.
func (s *Set[T, P]) Get(id txn.ID) P { return s.places[id].record }

// Len counts the records.
func (s *Set[T, P]) Len() int { return len(s.places) }

// Put adds a record, in place of any other of its transaction.
func (s *Set[T, P]) Put(record P) {
	// Replicas must agree on the size, and the codec's estimate changes between builds.
	size := len(s.encode(record))
	if s.open == nil || s.open.size+size > pageBytes {
		s.open = &page[P]{}
	}
	s.open.size += size
	s.put(record, s.open)
}

// PutOnOwnPage is Put for a record that Find must find.
func (s *Set[T, P]) PutOnOwnPage(record P) { s.put(record, &page[P]{}) }

func (s *Set[T, P]) put(record P, p *page[P]) {
	s.Remove(record.Txn())
	p.records = append(p.records, record)
	s.places[record.Txn()] = place[P]{record, p}
	s.touch(p)
}

// Remove drops a transaction's record, if it has one.
func (s *Set[T, P]) Remove(id txn.ID) {
	if at, found := s.places[id]; found {
		delete(s.places, id)
		at.page.records = slices.DeleteFunc(at.page.records, func(record P) bool { return record == at.record })
		s.touch(at.page)
	}
}

func (s *Set[T, P]) touch(p *page[P]) {
	if !p.changed {
		p.changed = true
		s.changed = append(s.changed, p)
	}
}

// Flush ends an entry, and adds its changes to b. After an error the set no longer
// matches the engine, and must be loaded again.
func (s *Set[T, P]) Flush(b *pebble.Batch) error {
	// All deletions come first, since a key can pass from one page to another.
	for _, p := range s.changed {
		p.changed = false
		if p.key == nil {
			continue
		}
		if err := b.SingleDelete(p.key, nil); err != nil {
			return err
		}
	}
	for _, p := range s.changed {
		if len(p.records) == 0 {
			continue
		}
		if err := s.store(b, p); err != nil {
			return err
		}
	}
	clear(s.changed)
	s.changed = s.changed[:0]
	s.open = nil
	return nil
}

func (s *Set[T, P]) store(b *pebble.Batch, p *page[P]) error {
	p.key = keyOf(s.group, p.records[len(p.records)-1].Txn())
	return b.Set(p.key, s.encode(p.records...), nil)
}

// encode returns bytes that last until its next call.
func (s *Set[T, P]) encode(records ...P) []byte {
	encoded := s.scratch
	for _, record := range records {
		encoded = codec.Append(encoded, record)
	}
	if cap(encoded) <= 4*pageBytes {
		s.scratch = encoded[:0]
	}
	return encoded
}

func keyOf(group txn.GroupID, id txn.ID) []byte { return storage.Key(group, storage.Pending, id[:]...) }

func decode[T any, P Record[T]](key, value []byte) (records []P, err error) {
	for len(value) > 0 {
		var record *T
		record, value, err = codec.DecodeFirst[T, P](value)
		if err != nil {
			return nil, fmt.Errorf("record %q is unreadable: %w", key, err)
		}
		records = append(records, record)
	}
	return records, nil
}

// Each passes visit a group's stored records, in the same order on every replica.
func Each[T any, P Record[T]](r pebble.Reader, group txn.GroupID, visit func(*T) error) error {
	return storage.Walk(r, storage.KindSpan(group, storage.Pending), func(key, value []byte) error {
		records, err := decode[T, P](key, value)
		if err != nil {
			return err
		}
		for _, record := range records {
			if err := visit(record); err != nil {
				return err
			}
		}
		return nil
	})
}

// Find returns a stored record that PutOnOwnPage added. For any other record it
// may return nil.
func Find[T any, P Record[T]](r pebble.Reader, group txn.GroupID, id txn.ID) (*T, error) {
	key := keyOf(group, id)
	value, closer, err := r.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer func() { _ = closer.Close() }()
	records, err := decode[T, P](key, value)
	if len(records) == 0 {
		return nil, err
	}
	return records[len(records)-1], nil
}
