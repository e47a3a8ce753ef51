package txn

// Verdict is what a log says about a transaction. The numbers are stored.
type Verdict uint8

// The verdicts.
const (
	// Undecided means that the group holds no decision.
	Undecided Verdict = 0
	Commit    Verdict = 1
	Abort     Verdict = 2
	// Forgotten means that the id is unrecorded and below the group's floor.
	// The group will never commit it, but may have done so long ago.
	Forgotten Verdict = 3
	// AwaitsCaller means that every participant has voted yes, and that the decision
	// belongs to whoever asked for the prepare.
	AwaitsCaller Verdict = 4
)

// Outcome is a verdict with its commit timestamp.
type Outcome struct {
	Verdict   Verdict   `msg:"v"`
	Timestamp Timestamp `msg:"t,omitempty"`
	// Reason says why a transaction was aborted, if that is still known.
	Reason string `msg:"r,omitempty"`
	Cause  Cause  `msg:"w,omitempty"`
	Key    []byte `msg:"k,omitempty"`
}

// Aborting returns the outcome of a transaction that failed with err.
func Aborting(err error) Outcome {
	e := AsError(err)
	return Outcome{Verdict: Abort, Reason: Detail(err), Cause: e.Cause, Key: e.Key}
}

// Result turns the outcome of transaction id into what its client is told.
func (o Outcome) Result(id ID) (Timestamp, error) {
	switch o.Verdict {
	case Commit:
		return o.Timestamp, nil
	case Abort:
		if o.Reason == "" {
			return 0, Aborted.Errorf("transaction %s did not commit, and never will", id).Because(CauseResolved, nil)
		}
		code := Aborted
		if o.Cause == CauseCondition {
			code = ConditionFailed
		}
		return 0, code.Errorf("%s", o.Reason).Because(o.Cause, o.Key)
	case AwaitsCaller:
		return o.Timestamp, PreparedError(id)
	case Forgotten:
		return 0, TooOld.Errorf("the outcome of transaction %s is no longer kept", id)
	default:
		return 0, UnknownOutcome(id, Unavailable.Errorf("no decision is recorded"))
	}
}
