package ctl

import (
	"context"
	"errors"
	"fmt"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

// Exit is an exit code of kvctl. Scripts rely on the numbers.
type Exit int

// The exit codes.
const (
	ExitDone        Exit = 0
	ExitNotFound    Exit = 1
	ExitUsage       Exit = 2
	ExitAborted     Exit = 3
	ExitUnavailable Exit = 4
	ExitUnknown     Exit = 5
	ExitCondition   Exit = 6
	ExitOther       Exit = 7
)

// ExitCode returns the exit code that stands for err.
func ExitCode(err error) Exit {
	if err == nil {
		return ExitDone
	}
	switch txn.CodeOf(err) {
	case txn.NotFound:
		return ExitNotFound
	case txn.Invalid, txn.TooLarge:
		return ExitUsage
	case txn.Aborted:
		return ExitAborted
	case txn.Unavailable, txn.WrongCluster, txn.NoSpace:
		return ExitUnavailable
	case txn.CommitUnknown:
		return ExitUnknown
	case txn.ConditionFailed, txn.Refused:
		return ExitCondition
	default:
		return ExitOther
	}
}

// advisedError replaces the usual advice for its kind of error.
type advisedError struct {
	error
	advice string
}

func (e advisedError) Unwrap() error { return e.error }

// advise attaches advice to err, unless the error itself says what to correct.
func advise(err error, advice string) error {
	switch txn.CodeOf(err) {
	case txn.Invalid, txn.WrongCluster, txn.Denied:
		return err
	default:
		return advisedError{err, advice}
	}
}

func hasAdvice(err error) bool {
	_, advised := errors.AsType[advisedError](err)
	return advised
}

// Explain says what happened and what to do next, in text that is safe for a terminal.
func Explain(err error) string {
	e := txn.AsError(err)
	message := e.Error()
	if e.Code == txn.Invalid || e.Code == txn.Internal || e.Code == txn.AlreadyExists {
		message = txn.Detail(err)
	}
	advice := adviceFor(e)
	if advised, ok := errors.AsType[advisedError](err); ok {
		advice = advised.advice
	} else if errors.Is(err, client.ErrUnfinished) {
		advice = "'kvctl status' shows how far it is, and the command is safe to repeat."
	}
	if advice != "" {
		message += "\n" + advice
	}
	return cli.Printable(message)
}

func adviceFor(e *txn.Error) string {
	switch e.Code {
	case txn.Aborted:
		return "Nothing was applied. It is safe to run the transaction again from its beginning."
	case txn.Unavailable:
		return "Nothing was applied. 'kvctl status' shows which nodes are down; try again when a majority is up.\n" +
			"If it is, 'kvctl txns' shows whether a prepared transaction holds the keys."
	case txn.ConditionFailed:
		return "Nothing was applied, and the transaction has ended."
	case txn.CommitUnknown:
		if e.Cause == txn.CausePrepared {
			return "Only 'kvctl commit' or 'kvctl abort' ends it. Until then it keeps its locks."
		}
		return fmt.Sprintf("Do not run it again yet. When the cluster answers, run: kvctl resolve %s", e.ID)
	case txn.Refused:
		return "The change was not made. 'kvctl status' shows the nodes, and where the replicas are."
	case txn.TooOld:
		return "Read at a later time, or keep more with 'kvd serve --history'."
	case txn.AlreadyExists:
		return "Nothing was changed. 'kvctl status' shows the cluster."
	default:
		return ""
	}
}

// IsPlainCancellation reports whether "cancelled" says all there is to say about
// the error of a cancelled command: the command applied nothing, and leaves the
// user nothing to do.
func IsPlainCancellation(err error) bool {
	if hasAdvice(err) {
		return false
	}
	switch txn.CodeOf(err) {
	case txn.Aborted, txn.Unavailable:
		return true
	case txn.Internal:
		return errors.Is(err, context.Canceled)
	default:
		return false
	}
}
