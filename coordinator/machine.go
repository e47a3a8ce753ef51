package coordinator

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/outcomes"
	"github.com/kvd-db/kvd/internal/storage/pending"
	"github.com/kvd-db/kvd/txn"
)

// machine is a coordinator's replicated state: the outcomes, and the decisions
// without a DONE, which no floor makes it forget.
type machine struct {
	service *Service
	db      *pebble.DB
	group   txn.GroupID

	// Only the applying goroutine uses these.
	ledger    *outcomes.Table
	pending   *pending.Set[decision, *decision]
	held      int      // among pending
	lingering []txn.ID // among pending

	undone atomic.Int64 // decisions without a DONE, for others to read
}

func (m *machine) eachPending(visit func(*decision) error) error {
	return pending.Each(m.db, m.group, visit)
}

func (m *machine) Load() (err error) {
	if m.ledger, err = outcomes.Load(m.db, m.group); err != nil {
		return err
	}
	if m.pending, err = pending.Load[decision](m.db, m.group); err != nil {
		return err
	}
	m.held, m.lingering = 0, nil
	defer m.count()
	return m.eachPending(func(d *decision) error {
		if d.Outcome.Verdict == txn.AwaitsCaller {
			m.held++
		} else if d.RetainSteps > 0 {
			m.lingering = append(m.lingering, d.ID)
		}
		return nil
	})
}

func (m *machine) count() { m.undone.Store(int64(m.pending.Len() - len(m.lingering))) }

func (m *machine) Apply(b *pebble.Batch, commands [][]byte) ([]txn.Outcome, error) {
	defer m.count()
	outcomes := make([]txn.Outcome, len(commands))
	for i, data := range commands {
		c, err := codec.DecodeOwn[command](data)
		switch {
		case err != nil:
		case c.Decide != nil:
			outcomes[i], err = m.decide(c.Decide)
		case c.DecidePrepared != nil:
			outcomes[i], err = m.conclude(c.DecidePrepared)
		case c.Done != nil:
			for _, id := range c.Done {
				m.done(id)
			}
		case c.Advance != nil:
			err = m.advance(b, *c.Advance)
		default:
			err = fmt.Errorf("the coordinator command is of an unknown kind; %w", storage.ErrNewerFormat)
		}
		if err != nil {
			return nil, err
		}
	}
	return outcomes, errors.Join(m.ledger.Flush(b), m.pending.Flush(b))
}

func (m *machine) store(d *decision) {
	if d.External {
		m.pending.PutOnOwnPage(d) // see outside
	} else {
		m.pending.Put(d)
	}
}

func (m *machine) decide(d *decision) (txn.Outcome, error) {
	if earlier := m.pending.Get(d.ID); earlier != nil {
		return earlier.Outcome, nil
	}
	if d.External && m.held >= MaxExternal {
		d.External, d.Outcome = false, txn.Aborting(txn.Aborted.Errorf("%d transactions are prepared already, which is the limit; commit or abort some", MaxExternal))
	}
	outcome, first, err := m.ledger.Record(d.ID, d.Outcome)
	if err != nil || !first || len(d.Writers) == 0 && !d.External {
		return outcome, err
	}
	if d.External {
		m.held++
	}
	m.store(d)
	return outcome, nil
}

func (m *machine) conclude(c *DecidePreparedRequest) (txn.Outcome, error) {
	d := m.pending.Get(c.ID)
	if d == nil || d.Outcome.Verdict != txn.AwaitsCaller {
		return m.decide(&decision{ID: c.ID, Outcome: txn.Outcome{Verdict: txn.Abort, Reason: "it was not prepared", Cause: txn.CauseResolved}})
	}
	if d.Outcome.Verdict = txn.Commit; !c.Commit {
		d.Outcome = txn.Outcome{Verdict: txn.Abort, Reason: "it was prepared, and then aborted by its caller", Cause: txn.CauseCaller}
	}
	m.held--
	m.ledger.Overrule(d.ID, d.Outcome)
	m.store(d)
	return d.Outcome, nil
}

func (m *machine) done(id txn.ID) {
	switch d := m.pending.Get(id); {
	case d == nil || d.RetainSteps > 0 || d.Outcome.Verdict == txn.AwaitsCaller:
	case d.External && m.ledger.Doomed(id):
		// The floor has not waited for it, and its caller may yet ask again.
		d.RetainSteps, m.lingering = 2, append(m.lingering, id)
		m.store(d)
	default:
		m.pending.Remove(id)
	}
}

func (m *machine) advance(b *pebble.Batch, a outcomes.Advance) error {
	stepped, err := m.ledger.Advance(b, a)
	if !stepped {
		return err
	}
	m.lingering = slices.DeleteFunc(m.lingering, func(id txn.ID) bool {
		d := m.pending.Get(id)
		if d.RetainSteps--; d.RetainSteps > 0 {
			m.store(d)
			return false
		}
		m.pending.Remove(id)
		return true
	})
	return err
}
