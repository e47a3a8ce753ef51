package gateway

import (
	"errors"

	"github.com/kvd-db/kvd/txn"
)

// ending is what the gateway knows of how a transaction ended. It is the answer to a
// commit, and so may be an unknown outcome.
type ending struct {
	at         txn.Timestamp
	err        error
	rolledBack bool
}

// certain reports whether the transaction is known to have committed, or known not to.
func (e *ending) certain() bool {
	return !errors.Is(e.err, txn.CommitUnknown) && !errors.Is(e.err, txn.TooOld) && !errors.Is(e.err, txn.Invalid)
}

// refusal is the answer to a read or a write that comes after the end.
func (e *ending) refusal(id txn.ID) error {
	switch {
	case e.rolledBack:
		return txn.TxDone.Errorf("transaction %s was rolled back; begin a new one", id)
	case id.ReadOnly():
		return txn.TxDone.Errorf("read-only transaction %s has ended; begin a new one", id)
	case txn.IsPrepared(e.err):
		return txn.TxDone.Errorf("transaction %s is prepared; only commit or abort can follow", id)
	case e.err == nil:
		return txn.TxDone.Errorf("transaction %s committed at %d; begin a new one", id, e.at)
	case errors.Is(e.err, txn.TooOld):
		return txn.TxDone.Errorf("transaction %s ended long ago; begin a new one", id)
	case errors.Is(e.err, txn.Unavailable):
		return txn.Aborted.Recode(e.err)
	}
	return e.err
}

// endingOf returns the ending that a search for a transaction's outcome has found.
// If a group did not answer, the outcome is unknown.
func endingOf(id txn.ID, at txn.Timestamp, err error) *ending {
	if err != nil && unanswered(err) {
		err = txn.UnknownOutcome(id, err)
	}
	return &ending{at: at, err: err}
}
