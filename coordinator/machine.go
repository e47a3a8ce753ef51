package coordinator

import (
	"errors"
	"slices"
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
	ledger    *ledger.Ledger
	pending   map[txn.ID]*decision
	held      int      // among pending
	lingering []txn.ID // among pending

	undone atomic.Int64 // decisions without a DONE, for others to read
}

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
	m.pending, m.held, m.lingering = make(map[txn.ID]*decision), 0, nil
	defer m.count()
	return m.eachPending(func(d *decision) error {
		if m.pending[d.ID] = d; d.Outcome.Verdict == txn.Held {
			m.held++
		} else if d.Linger > 0 {
			m.lingering = append(m.lingering, d.ID)
		}
		return nil
	})
}

func (m *machine) count() { m.undone.Store(int64(len(m.pending) - len(m.lingering))) }

func (m *machine) Apply(b *pebble.Batch, commands [][]byte) ([]txn.Outcome, error) {
	defer m.count()
	outcomes := make([]txn.Outcome, len(commands))
	for i, data := range commands {
		c, err := codec.DecodeOwn[command](data)
		switch {
		case err != nil:
		case c.Decide != nil:
			outcomes[i], err = m.decide(b, c.Decide)
		case c.Conclude != nil:
			outcomes[i], err = m.conclude(b, c.Conclude)
		case c.Done != nil:
			for _, id := range c.Done {
				err = errors.Join(err, m.done(b, id))
			}
		case c.Advance != nil:
			err = m.advance(b, *c.Advance)
		default:
			err = errors.New("the coordinator command is of an unknown kind; use a newer kvd")
		}
		if err != nil {
			return nil, err
		}
	}
	return outcomes, m.ledger.Flush(b)
}

func (m *machine) store(b *pebble.Batch, d *decision) error {
	m.pending[d.ID] = d
	return b.Set(m.pendingKey(d.ID), codec.Encode(d), nil)
}

func (m *machine) decide(b *pebble.Batch, d *decision) (txn.Outcome, error) {
	if earlier := m.pending[d.ID]; earlier != nil {
		return earlier.Outcome, nil
	}
	if d.Outside && m.held >= MaxHeld {
		d.Outside, d.Outcome = false, txn.Aborting(txn.Aborted.Errorf("%d transactions are prepared already, which is the limit; commit or abort some", MaxHeld))
	}
	outcome, first, err := m.ledger.Record(d.ID, d.Outcome)
	if err != nil || !first || len(d.Writers) == 0 && !d.Outside {
		return outcome, err
	}
	if d.Outside {
		m.held++
	}
	return outcome, m.store(b, d)
}

func (m *machine) conclude(b *pebble.Batch, c *ConcludeRequest) (txn.Outcome, error) {
	d := m.pending[c.ID]
	if d == nil || d.Outcome.Verdict != txn.Held {
		return m.decide(b, &decision{ID: c.ID, Outcome: txn.Outcome{Verdict: txn.Abort, Reason: "it was not prepared", Cause: txn.CauseResolved}})
	}
	if d.Outcome.Verdict = txn.Commit; !c.Commit {
		d.Outcome = txn.Outcome{Verdict: txn.Abort, Reason: "it was prepared, and then aborted by its caller", Cause: txn.CauseCaller}
	}
	m.held--
	m.ledger.Overrule(d.ID, d.Outcome)
	return d.Outcome, m.store(b, d)
}

func (m *machine) done(b *pebble.Batch, id txn.ID) error {
	switch d := m.pending[id]; {
	case d == nil || d.Linger > 0 || d.Outcome.Verdict == txn.Held:
		return nil
	case d.Outside && m.ledger.Doomed(id):
		// The floor has not waited for it, and its caller may yet ask again.
		d.Linger, m.lingering = 2, append(m.lingering, id)
		return m.store(b, d)
	case d.Outside:
		delete(m.pending, id)
		return b.Delete(m.pendingKey(id), nil)
	}
	delete(m.pending, id)
	// The record was set exactly once, so it can vanish without a trace.
	return b.SingleDelete(m.pendingKey(id), nil)
}

func (m *machine) advance(b *pebble.Batch, a ledger.Advance) error {
	stepped, err := m.ledger.Advance(b, a)
	if !stepped {
		return err
	}
	m.lingering = slices.DeleteFunc(m.lingering, func(id txn.ID) bool {
		d := m.pending[id]
		if d.Linger--; d.Linger > 0 {
			err = errors.Join(err, m.store(b, d))
			return false
		}
		delete(m.pending, id)
		err = errors.Join(err, b.Delete(m.pendingKey(id), nil))
		return true
	})
	return err
}
