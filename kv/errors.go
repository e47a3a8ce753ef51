package kv

import (
	"bytes"

	"github.com/kvd-db/kvd/txn"
)

// The errors to test for with errors.Is. An error that comes from the end of a
// context matches that context's error as well.
var (
	// ErrNotFound means that the key has no value.
	ErrNotFound error = txn.NotFound
	// ErrAborted means that the transaction applied nothing and never will.
	// It is safe to run again.
	ErrAborted error = txn.Aborted
	// ErrConditionFailed means that a write's condition did not hold, or that an Add
	// could not be made. The transaction applied nothing.
	ErrConditionFailed error = txn.ConditionFailed
	// ErrCommitUnknown means that the transaction may or may not have committed. The
	// error is an *UnknownError, which has the id to resolve.
	ErrCommitUnknown error = txn.CommitUnknown
	// ErrUnavailable means that the cluster could not serve the call, and
	// that nothing was applied.
	ErrUnavailable error = txn.Unavailable
	// ErrTooLarge means that the call passed a limit. The message names the limit.
	ErrTooLarge error = txn.TooLarge
	// ErrTooOld means that the cluster no longer keeps the versions that a read needs,
	// or the outcome of a transaction.
	ErrTooOld error = txn.TooOld
	// ErrTxDone means that the transaction or snapshot has ended.
	ErrTxDone error = txn.TxDone
	// ErrInvalid means that an argument, such as an empty key, is not valid.
	ErrInvalid error = txn.Invalid
	// ErrPermissionDenied means that the client's certificate does not allow the
	// call, or that the client and the nodes do not accept each other's. The call
	// did nothing.
	ErrPermissionDenied error = txn.Denied
	// ErrClosed means that the DB was closed.
	ErrClosed error = txn.Closed
)

// UnknownError reports a transaction that may or may not have committed. Running the
// transaction again could apply it twice, so first give the ID to DB.Resolve.
type UnknownError struct {
	// ID names the transaction.
	ID    TxID
	cause error
}

func (e *UnknownError) Error() string {
	if e.cause == nil {
		return ErrCommitUnknown.Error() + ": " + string(e.ID)
	}
	return e.cause.Error()
}

// Is reports whether target is ErrCommitUnknown.
func (e *UnknownError) Is(target error) bool { return target == ErrCommitUnknown }

// Unwrap returns the cause.
func (e *UnknownError) Unwrap() error { return e.cause }

// committed gives the result of a commit its public types.
func committed(stamp txn.Timestamp, err error) (Timestamp, error) {
	if err == nil {
		return Timestamp(stamp), nil
	}
	if e := txn.AsError(err); e.Code == txn.CommitUnknown {
		return 0, &UnknownError{ID: TxID(e.ID.String()), cause: err}
	}
	return 0, err
}

// ErrorKey returns the key on which a transaction was aborted or its
// condition failed, or nil if err names none.
func ErrorKey(err error) []byte {
	if err == nil {
		return nil
	}
	return bytes.Clone(txn.AsError(err).Key)
}
