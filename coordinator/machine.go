package coordinator

import (
	"fmt"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/outcomes"
	"github.com/kvd-db/kvd/internal/storage/pending"
	"github.com/kvd-db/kvd/txn"
)

// retainSteps is how many steps of the floor a retained decision outlasts its DONE
// by. The first may come at once, and the second is a whole retention period later.
const retainSteps = 2

// machine is a coordinator's replicated state: the outcomes, and the decisions
// without a DONE, which no floor makes it forget.
type machine struct {
	service *Service
	db      *pebble.DB
	group   txn.GroupID

	// Only the applying goroutine uses these.
	outcomes       *outcomes.Table
	pending        *pending.Set[decision, *decision]
	awaitingCaller int      // how many of pending await their callers
	retained       []txn.ID // those of pending that are kept after their DONE

	undone atomic.Int64 // decisions without a DONE, for others to read
}

func (m *machine) eachPending(visit func(*decision) error) error {
	return pending.Each(m.db, m.group, visit)
}

func (m *machine) Load() (err error) {
	m.outcomes, err = outcomes.Load(m.db, m.group)
	if err != nil {
		return err
	}
	m.pending, err = pending.Load[decision](m.db, m.group)
	if err != nil {
		return err
	}
	m.awaitingCaller = 0
	m.retained = nil
	defer m.count()
	return m.eachPending(func(d *decision) error {
		if d.Outcome.Verdict == txn.AwaitsCaller {
			m.awaitingCaller++
		} else if d.RetainSteps > 0 {
			m.retained = append(m.retained, d.ID)
		}
		return nil
	})
}

func (m *machine) count() { m.undone.Store(int64(m.pending.Len() - len(m.retained))) }

func (m *machine) Apply(b *pebble.Batch, commands [][]byte) ([]txn.Outcome, error) {
	defer m.count()
	results := make([]txn.Outcome, len(commands))
	for i, data := range commands {
		c, err := codec.DecodeOwn[command](data)
		if err != nil {
			return nil, err
		}
		results[i], err = m.apply(b, c)
		if err != nil {
			return nil, err
		}
	}
	if err := m.outcomes.Flush(b); err != nil {
		return nil, err
	}
	return results, m.pending.Flush(b)
}

func (m *machine) apply(b *pebble.Batch, c *command) (txn.Outcome, error) {
	switch {
	case c.Decide != nil:
		return m.decide(c.Decide)
	case c.DecidePrepared != nil:
		return m.decidePrepared(c.DecidePrepared)
	case c.Done != nil:
		for _, id := range c.Done {
			m.done(id)
		}
		return txn.Outcome{}, nil
	case c.Advance != nil:
		return txn.Outcome{}, m.advance(b, *c.Advance)
	default:
		return txn.Outcome{}, fmt.Errorf("the coordinator command is of an unknown kind; %w", storage.ErrNewerFormat)
	}
}

func (m *machine) store(d *decision) {
	if d.External {
		m.pending.PutOnOwnPage(d) // so that findExternal finds it
	} else {
		m.pending.Put(d)
	}
}

// decide records a decision unless the transaction has one, and returns the outcome
// that stands.
func (m *machine) decide(d *decision) (txn.Outcome, error) {
	if earlier := m.pending.Get(d.ID); earlier != nil {
		return earlier.Outcome, nil
	}
	if d.External && m.awaitingCaller >= MaxExternal {
		d.External = false
		d.Outcome = txn.Aborting(txn.Aborted.Errorf("%d transactions are prepared already, which is the limit; commit or abort some", MaxExternal))
	}
	outcome, first, err := m.outcomes.Record(d.ID, d.Outcome)
	if err != nil || !first || !d.needsFinish() {
		return outcome, err
	}
	if d.External {
		m.awaitingCaller++
	}
	m.store(d)
	return outcome, nil
}

func (m *machine) decidePrepared(c *DecidePreparedRequest) (txn.Outcome, error) {
	d := m.pending.Get(c.ID)
	if d == nil || d.Outcome.Verdict != txn.AwaitsCaller {
		return m.decide(&decision{ID: c.ID, Outcome: txn.Outcome{Verdict: txn.Abort, Reason: "it was not prepared", Cause: txn.CauseResolved}})
	}
	if c.Commit {
		d.Outcome.Verdict = txn.Commit
	} else {
		d.Outcome = txn.Outcome{Verdict: txn.Abort, Reason: "it was prepared, and then aborted by its caller", Cause: txn.CauseCaller}
	}
	m.awaitingCaller--
	m.outcomes.Overrule(d.ID, d.Outcome)
	m.store(d)
	return d.Outcome, nil
}

func (m *machine) done(id txn.ID) {
	d := m.pending.Get(id)
	switch {
	case d == nil || d.RetainSteps > 0 || d.Outcome.Verdict == txn.AwaitsCaller:
		// The DONE is a copy, or comes too early.
	case d.External && m.outcomes.ExpiresAtNextStep(id):
		// The floor has not waited for this transaction, and its caller may yet ask again.
		d.RetainSteps = retainSteps
		m.retained = append(m.retained, id)
		m.store(d)
	default:
		m.pending.Remove(id)
	}
}

// advance raises the floor, and drops the retained decisions whose time is up.
func (m *machine) advance(b *pebble.Batch, a outcomes.Advance) error {
	stepped, err := m.outcomes.Advance(b, a)
	if err != nil || !stepped {
		return err
	}
	kept := m.retained[:0]
	for _, id := range m.retained {
		d := m.pending.Get(id)
		d.RetainSteps--
		if d.RetainSteps > 0 {
			m.store(d)
			kept = append(kept, id)
		} else {
			m.pending.Remove(id)
		}
	}
	m.retained = kept
	return nil
}
