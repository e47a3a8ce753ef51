package coordinator

import (
	"errors"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/ledger"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// machine is a coordinator's replicated state: the outcomes, and the decisions
// without a DONE, which no floor makes it forget.
type machine struct {
	service *Service
	db      *pebble.DB
	group   txn.GroupID

	// Only the applying goroutine uses these.
	ledger  *ledger.Ledger
	pending map[txn.ID]txn.Outcome

	undone atomic.Int64 // len(pending), for others to read
}

func (*machine) Spans() []storage.Span                                         { return nil }
func (*machine) Comparable(pebble.Reader, func(key, value []byte) error) error { return nil }

func (m *machine) pendingKey(id txn.ID) []byte {
	return storage.Key(m.group, storage.Pending, id[:]...)
}

func (m *machine) eachPending(visit func(*decision) error) error {
	return storage.ReadAll(m.db, storage.KindSpan(m.group, storage.Pending), visit)
}

func (m *machine) Load() (err error) {
	if m.ledger, err = ledger.Load(m.db, m.group); err != nil {
		return err
	}
	m.pending = make(map[txn.ID]txn.Outcome)
	defer m.count()
	return m.eachPending(func(d *decision) error {
		m.pending[d.ID] = d.Outcome
		return nil
	})
}

func (m *machine) count() { m.undone.Store(int64(len(m.pending))) }

func (m *machine) Apply(b *pebble.Batch, commands [][]byte) ([]txn.Outcome, error) {
	m.ledger.NewBatch()
	defer m.count()
	outcomes := make([]txn.Outcome, len(commands))
	for i, data := range commands {
		c, err := codec.Decode[command](data)
		switch {
		case err != nil:
		case c.Decide != nil:
			outcomes[i], err = m.decide(b, c.Decide)
		case c.Done != nil:
			err = m.done(b, *c.Done)
		case c.Advance != nil:
			err = m.ledger.Advance(b, *c.Advance)
		default:
			err = errors.New("the coordinator command is of an unknown kind; use a newer kvd")
		}
		if err != nil {
			return nil, err
		}
	}
	return outcomes, nil
}

func (m *machine) decide(b *pebble.Batch, d *decision) (txn.Outcome, error) {
	if outcome, ok := m.pending[d.ID]; ok {
		return outcome, nil
	}
	outcome, first, err := m.ledger.Record(b, d.ID, d.Outcome)
	if err != nil || !first || len(d.Writers) == 0 {
		return outcome, err
	}
	m.pending[d.ID] = outcome
	return outcome, b.Set(m.pendingKey(d.ID), codec.Encode(d), nil)
}

func (m *machine) done(b *pebble.Batch, id txn.ID) error {
	if _, ok := m.pending[id]; !ok {
		return nil
	}
	delete(m.pending, id)
	// The record was set exactly once, so it can vanish without a trace.
	return b.SingleDelete(m.pendingKey(id), nil)
}
