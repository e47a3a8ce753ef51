package txn

import (
	"errors"
	"fmt"
)

// Code is the kind of an error, and the target to give errors.Is. The numbers
// travel between versions, so they never change.
type Code uint8

// Codes that reach users.
const (
	Internal        Code = 0
	Invalid         Code = 1
	TooLarge        Code = 2
	NotFound        Code = 3
	Aborted         Code = 4 // nothing was applied, and a new attempt may succeed
	ConditionFailed Code = 5
	CommitUnknown   Code = 6
	Unavailable     Code = 7 // nothing was applied
	TooOld          Code = 8
	TxDone          Code = 9
	AlreadyExists   Code = 10
	WrongCluster    Code = 11 // a kind of Unavailable
	NoSpace         Code = 12 // a kind of Unavailable
	Closed          Code = 13 // the client was closed
	Denied          Code = 14 // the certificate does not allow it, and nothing was done
	Refused         Code = 15 // a change of layout that is unsafe or impossible now
)

// Codes that describe one delivery of one message.
const (
	NotLeader Code = 32 // refused by a replica that does not lead
	NotSent   Code = 33 // never reached a handler, or was declined as part of a bundle
	NoReply   Code = 34 // may or may not have been carried out
	Moved     Code = 35 // refused by a shard that does not serve the keys
)

var codeText = map[Code]string{
	Internal:        "internal error",
	Invalid:         "invalid request",
	TooLarge:        "too large",
	NotFound:        "key not found",
	Aborted:         "transaction aborted",
	ConditionFailed: "condition failed",
	CommitUnknown:   "commit outcome unknown",
	Unavailable:     "cluster unavailable",
	TooOld:          "too old",
	TxDone:          "transaction already finished",
	AlreadyExists:   "already exists",
	WrongCluster:    "wrong cluster",
	NoSpace:         "disk nearly full",
	Closed:          "database closed",
	Denied:          "permission denied",
	Refused:         "refused",
	NotLeader:       "not the leader",
	NotSent:         "unreachable",
	Moved:           "the keys have moved",
	NoReply:         "no reply",
}

func (c Code) Error() string {
	if text, ok := codeText[c]; ok {
		return text
	}
	return fmt.Sprintf("error code %d", uint8(c))
}

// Errorf returns an error of this kind.
func (c Code) Errorf(format string, args ...any) *Error {
	return &Error{Code: c, Detail: fmt.Sprintf(format, args...)}
}

// Recode returns an error of this kind that says what err says. Nothing else of
// err is kept, so that no caller acts on its earlier code or cause.
func (c Code) Recode(err error) *Error { return &Error{Code: c, Detail: Detail(err)} }

// Error is the one error type that crosses the network.
type Error struct {
	Code   Code   `msg:"c"`
	Detail string `msg:"d"`
	// Leader is where to try next, with NotLeader.
	Leader NodeID `msg:"l,omitempty"`
	// ID is the transaction to resolve, with CommitUnknown.
	ID ID `msg:"i"`
	// Cause and Key say why a transaction did not commit, and on which key.
	Cause Cause  `msg:"w,omitempty"`
	Key   []byte `msg:"k,omitempty"`
	// Spans trace the commit that failed, if that was asked for.
	Spans []Span `msg:"s,omitempty"`
}

func (e *Error) Error() string {
	if e.Detail == "" {
		return e.Code.Error()
	}
	return e.Code.Error() + ": " + e.Detail
}

// Is matches the error's code.
func (e *Error) Is(target error) bool {
	code, ok := target.(Code)
	if !ok {
		return false
	}
	kindOfUnavailable := e.Code == WrongCluster || e.Code == NoSpace
	return code == e.Code || code == Unavailable && kindOfUnavailable
}

// UnknownOutcome reports a commit whose fate could not be learned.
func UnknownOutcome(id ID, cause error) *Error {
	if IsPrepared(cause) {
		return AsError(cause)
	}
	e := CommitUnknown.Errorf("transaction %s may or may not have committed; resolve it to find out (%s)", id, Detail(cause))
	e.ID = id
	return e
}

// AsError returns the *Error within err, or describes err as Internal.
func AsError(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	if code, ok := errors.AsType[Code](err); ok {
		return &Error{Code: code}
	}
	return &Error{Code: Internal, Detail: err.Error()}
}

// CodeOf returns the exact code of a non-nil error.
func CodeOf(err error) Code { return AsError(err).Code }

// Detail returns what err says without the name of its code, for quoting it
// inside an error of another kind.
func Detail(err error) string {
	if e := AsError(err); e.Detail != "" {
		return e.Detail
	}
	return err.Error()
}
