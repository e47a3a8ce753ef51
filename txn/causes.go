package txn

// Cause says why a transaction did not commit. The numbers are stored.
type Cause uint8

// The causes.
const (
	CauseOther Cause = 0
	// CauseWounded is an older transaction's need for one of its locks.
	CauseWounded Cause = 1
	// CauseChanged is a write to what an optimistic transaction had read.
	CauseChanged Cause = 2
	// CauseCondition is a failed condition, or a sum that cannot be made.
	CauseCondition Cause = 3
	// CauseLocksLost is a change of leader, a split or a merge.
	CauseLocksLost Cause = 4
	// CauseExpired is idleness, or the silence of the transaction's home node.
	CauseExpired   Cause = 5
	CauseCancelled Cause = 6
	// CauseResolved is a fence that came before the commit.
	CauseResolved Cause = 7
	// CauseCaller is an abort by the caller of an external prepare.
	CauseCaller Cause = 8
	// CausePrepared goes with an unknown outcome: the caller has yet to decide.
	CausePrepared Cause = 9
	// CauseLimit is a transaction that is too large for a node's budget of locks.
	CauseLimit Cause = 10
)

func (c Cause) String() string {
	names := [...]string{"other", "wounded", "changed", "condition", "locks_lost", "expired", "cancelled", "resolved", "caller", "prepared", "limit"}
	if int(c) >= len(names) {
		c = CauseOther
	}
	return names[c]
}

// Because gives the error its cause, and the key concerned if there is one.
func (e *Error) Because(cause Cause, key []byte) *Error {
	e.Cause, e.Key = cause, key
	return e
}

// PreparedError reports a transaction that was prepared externally, and waits for its caller.
func PreparedError(id ID) *Error {
	e := CommitUnknown.Errorf("transaction %s is prepared, and waits for its caller to commit or abort it", id)
	e.ID = id
	return e.Because(CausePrepared, nil)
}

// IsPrepared reports whether err comes from PreparedError.
func IsPrepared(err error) bool { return err != nil && AsError(err).Cause == CausePrepared }
