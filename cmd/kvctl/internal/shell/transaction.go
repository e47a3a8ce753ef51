package shell

import (
	"errors"

	"github.com/kvd-db/kvd/txn"
)

// phase is the state of the shell's transaction.
type phase uint8

const (
	// autocommit means that there is no transaction.
	autocommit phase = iota
	// open means that reads and writes join the transaction.
	open
	// failed means that the transaction can no longer commit. Reads and writes are
	// refused, because they were meant for it. The id is zero if begin itself failed.
	failed
	// prepared and unknown mean that the transaction may still commit, so the shell
	// never rolls it back. The id is kept for a commit, abort or resolve that names none.
	prepared
	unknown
)

// The commands that move the shell between phases in a way of their own.
const (
	beginCommand   = "begin"
	abortCommand   = "abort"
	prepareCommand = "prepare"
	resolveCommand = "resolve"
)

// Transaction is the shell's transaction. A command asks it for an id before it
// runs, and tells it the result. The zero value is in autocommit.
type Transaction struct {
	phase phase
	id    txn.ID
}

const leaveFailed = "type 'begin' to start again, or 'abort' to go back to autocommit"

// Admit says whether a command that takes no transaction may run.
func (t *Transaction) Admit(command string) error {
	if command == beginCommand && t.phase == open {
		return txn.Invalid.Errorf("a transaction is open already; commit or abort it first, or set a savepoint")
	}
	return nil
}

// Join returns the transaction of a read or a write, or zero for autocommit.
func (t *Transaction) Join() (txn.ID, error) {
	switch t.phase {
	case open:
		return t.id, nil
	case failed:
		return txn.ID{}, txn.Invalid.Errorf("not run, because the transaction has failed; %s", leaveFailed)
	case unknown:
		return txn.ID{}, txn.Invalid.Errorf("not run, because the transaction's outcome is unknown; type 'resolve' to settle it, or 'begin' to start another")
	default:
		return txn.ID{}, nil
	}
}

// Target returns the transaction for a commit, prepare, abort or resolve that was
// given no id.
func (t *Transaction) Target(command string) (txn.ID, error) {
	rollsBack := command == abortCommand || command == resolveCommand
	switch {
	case t.phase == autocommit:
		return txn.ID{}, txn.Invalid.Errorf("no transaction is open, and each command so far has committed by itself; type 'begin' first, or give %s an id", command)
	case t.phase == failed && (t.id.IsZero() || !rollsBack):
		return txn.ID{}, txn.Invalid.Errorf("the transaction has failed, and nothing of it was applied; %s", leaveFailed)
	}
	return t.id, nil
}

// RecordUse takes the result of a command that began transaction id, or worked in it.
func (t *Transaction) RecordUse(command string, id txn.ID, err error) {
	fatal := err != nil && !errors.Is(err, txn.NotFound) && !refused(err)
	switch {
	case command == beginCommand && !id.IsZero():
		*t = Transaction{open, id}
	case t.phase == open && id == t.id && fatal:
		t.phase = failed
	}
}

// RecordEnding takes the result of a commit, prepare, abort or resolve of transaction id.
func (t *Transaction) RecordEnding(command string, id txn.ID, err error) {
	if t.phase == autocommit || id != t.id || refused(err) {
		return
	}
	mayCommit := t.phase == prepared || t.phase == unknown
	switch {
	case command == prepareCommand && err == nil, txn.IsPrepared(err):
		t.phase = prepared
	case err == nil, errors.Is(err, txn.TxDone):
		*t = Transaction{}
	case command == resolveCommand && errors.Is(err, txn.Aborted):
		*t = Transaction{}
	case command == abortCommand && !mayCommit:
		// Even if the abort did not arrive, nothing will commit the transaction.
		*t = Transaction{}
	case errors.Is(err, txn.Aborted), errors.Is(err, txn.ConditionFailed):
		t.phase = failed
	case errors.Is(err, txn.Unavailable) && !mayCommit, t.phase == failed:
		t.phase = failed
	default:
		t.phase = unknown
	}
}

// refused reports whether a command was turned down, and so changed nothing.
func refused(err error) bool { return errors.Is(err, txn.Invalid) || errors.Is(err, txn.TooLarge) }

func (t *Transaction) prompt() string {
	label := [...]string{open: "txn", failed: "failed", prepared: "prepared", unknown: "unknown"}[t.phase]
	switch {
	case t.phase == autocommit:
		return "kvd> "
	case t.id.IsZero():
		return "kvd (" + label + ")> "
	case t.phase == open && t.id.ReadOnly():
		label = "read-only"
	}
	id := t.id.String() // ids begin with the time, so their ends tell them apart
	return "kvd (" + label + " .." + id[len(id)-6:] + ")> "
}
