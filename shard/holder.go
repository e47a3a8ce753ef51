package shard

import (
	"cmp"

	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/shard/internal/locks"
	"github.com/kvd-db/kvd/txn"
)

// holderState is how far a transaction has come at this leader. Every change of
// state is a method in this file:
//
//	          pin             commitAt
//	open ──────────► pinned ────────────► proposed ────────────────┐
//	│  ▲                                                           │ decide
//	│  │ unseal                                                    ▼
//	│  │            prepareAt                        decide
//	└► sealed ────────────────► prepared ─────────────────────► decided
//	 seal                        │  ▲                              ▲
//	                       learn ▼  │          startApplying       │
//	               blocked, awaitsCaller ─────► applying ──────────┘
//
// Each of prepared, blocked and awaitsCaller leads to both decided and applying. The
// lock table ends a holder, which makes it released. That may happen in the states
// open, sealed, pinned and decided, and in no other. canBecome has the exact rules.
type holderState uint8

const (
	// An open holder takes locks, and can be wounded.
	stateOpen holderState = iota
	// A sealed holder has all its write locks, and lock-free reads of those keys
	// wait for it. It can still be wounded.
	stateSealed
	// A pinned holder is a one-phase commit that has all its locks, and has yet to
	// get a timestamp. From here on, no holder can be wounded.
	statePinned
	// A proposed holder is a one-phase commit whose entry is on its way into the log.
	stateProposed
	// A prepared holder has proposed its PREPARE, and has not heard the decision.
	statePrepared
	// A blocked holder is prepared, cannot reach its coordinator, and has found no
	// other writer that knows the decision.
	stateBlocked
	// A holder that awaits its caller has heard that it is part of an external prepare.
	stateAwaitsCaller
	// An applying holder has heard that it commits. Its writes are bulky, so it keeps
	// its locks until they have been applied.
	stateApplying
	// A decided holder has a known fate, and is about to be released.
	stateDecided
	// A released holder has lost its locks for good, and is no longer in leader.holders.
	stateReleased
)

// canBecome reports whether a holder may go from state s to next.
func (s holderState) canBecome(next holderState) bool {
	switch next {
	case stateOpen:
		return s == stateOpen || s == stateSealed
	case stateSealed, statePinned:
		return s == stateOpen
	case stateProposed:
		return s == statePinned
	case statePrepared:
		return s == stateSealed || s.inDoubt()
	case stateBlocked, stateAwaitsCaller:
		return s.inDoubt()
	case stateApplying:
		return s.inDoubt() || s == stateAwaitsCaller
	case stateDecided:
		return s == stateProposed || s.voted()
	case stateReleased:
		// Writes that may be in the log keep their locks until their fate is known.
		return s == stateOpen || s == stateSealed || s == statePinned || s == stateDecided
	default:
		return false
	}
}

// inDoubt reports whether a holder has voted, and has heard nothing from its coordinator.
func (s holderState) inDoubt() bool { return s == statePrepared || s == stateBlocked }

// voted reports whether a holder has proposed a PREPARE, and still has its locks.
func (s holderState) voted() bool {
	return s.inDoubt() || s == stateAwaitsCaller || s == stateApplying
}

// phase returns what the lock table needs to know of a state.
func (s holderState) phase() locks.Phase {
	switch s {
	case stateOpen:
		return locks.Open
	case stateSealed:
		return locks.Sealed
	case stateReleased:
		return locks.Released
	default:
		return locks.Pinned
	}
}

// holder is a transaction that has, or waits for, locks here. Its fields and methods
// need the leader's mu, and only this file changes the fields.
type holder struct {
	locks.Holder
	state holderState
	token txn.Token

	// staged counts the chunks that have been proposed ahead of the intent, and
	// unmet is the first condition among them that failed.
	staged int
	unmet  *txn.Error
	// step is that of the latest seal request.
	step SealStep
	// writes is the last chunk, as the latest seal evaluated it. mayVote says that
	// there has been such a seal, and that it found every condition met.
	writes  []txn.Write
	mayVote bool
	// intent is set once the writes are on their way into the log for good.
	intent *intent
	// entry is the holder's latest proposal, or nil if the holder was recovered.
	entry *replica.Proposal

	// silence counts the reaper's ticks since the gateway last spoke of the
	// transaction or, once it has voted, since the vote.
	silence int
	// asking says that a goroutine is asking for the decision.
	asking bool
}

func newHolder(age txn.Age, token txn.Token) *holder {
	return &holder{Holder: locks.Holder{Age: age}, state: stateOpen, token: token}
}

// recoveredHolder returns the holder of a transaction that an earlier Lead prepared.
// It asks for the decision at the reaper's first tick.
func recoveredHolder(in *intent) *holder {
	return &holder{
		Holder:  locks.Holder{Age: txn.Age{ID: in.ID}, Phase: locks.Pinned, Timestamp: in.Timestamp},
		state:   statePrepared,
		token:   in.Token,
		intent:  in,
		silence: askTicks,
	}
}

// woundProof reports whether an entry depends, or is about to depend, on the
// holder's locks. Nothing but the end of its own commit may then release them.
func (h *holder) woundProof() bool { return h.Phase == locks.Pinned }

func (h *holder) become(next holderState) {
	h.assertCanBecome(next)
	h.state = next
	h.Phase = next.phase()
}

// stage counts a chunk that has been proposed.
func (h *holder) stage(entry *replica.Proposal, unmet *txn.Error) {
	h.staged++
	h.unmet = cmp.Or(h.unmet, unmet)
	h.entry = entry
}

// takeStep reports whether a seal request may be carried out. A late copy may not.
func (h *holder) takeStep(step SealStep) bool {
	if step < h.step || h.woundProof() {
		return false
	}
	h.step = step
	return true
}

func (h *holder) seal() { h.become(stateSealed) }

// unseal lets the lock-free reads that wait for the holder go on.
func (h *holder) unseal() {
	h.become(stateOpen)
	h.Notify()
}

// keepEvaluated keeps the last chunk for the vote, unless a copy of the seal request
// has already led to one. It returns the first condition of any chunk that failed.
func (h *holder) keepEvaluated(e evaluated) *txn.Error {
	unmet := cmp.Or(h.unmet, e.unmet)
	if !h.woundProof() {
		h.writes = e.writes
		h.mayVote = unmet == nil
	}
	return unmet
}

func (h *holder) pin() { h.become(statePinned) }

// commitAt returns the intent of a one-phase commit, which the caller must propose.
func (h *holder) commitAt(at txn.Timestamp, writes []txn.Write) *intent {
	h.become(stateProposed)
	h.writes = writes
	h.setIntent(at)
	return h.intent
}

// prepareAt returns the intent of a PREPARE, which the caller must propose.
func (h *holder) prepareAt(at txn.Timestamp, coordinator txn.GroupID, writers [][]byte) *intent {
	h.become(statePrepared)
	h.silence = 0
	h.setIntent(at)
	h.intent.Coordinator = coordinator
	h.intent.Writers = writers
	return h.intent
}

// setIntent gives the holder its timestamp, which lets the reads at earlier times go on.
func (h *holder) setIntent(at txn.Timestamp) {
	h.Timestamp = at
	h.Notify()
	h.intent = &intent{ID: h.Age.ID, Token: h.token, Timestamp: at, Staged: h.staged > 0, Writes: h.writes}
}

// setEntry keeps the proposal of the holder's intent.
func (h *holder) setEntry(entry *replica.Proposal) { h.entry = entry }

// touch notes that the transaction's gateway is alive.
func (h *holder) touch() {
	if !h.woundProof() {
		h.silence = 0
	}
}

// tick counts one more period of silence.
func (h *holder) tick() { h.silence++ }

// startAsking reports whether it is time to ask for the decision. If so, it is not
// time again until learn has been called.
func (h *holder) startAsking() bool {
	if !h.state.voted() || h.silence < askTicks || h.asking {
		return false
	}
	h.asking = true
	return true
}

// learn ends a round of asking that found no decision. The answer is statePrepared,
// stateBlocked or stateAwaitsCaller. A holder that already knows more ignores it.
func (h *holder) learn(answer holderState) {
	h.asking = false
	if h.state.inDoubt() {
		h.become(answer)
		h.Notify()
	}
	if h.state == stateAwaitsCaller {
		h.silence = askTicks - awaitsCallerTicks
	}
}

func (h *holder) startApplying() { h.become(stateApplying) }

func (h *holder) decide() { h.become(stateDecided) }

// markReleased follows the lock table, which has released the holder.
func (h *holder) markReleased() { h.become(stateReleased) }
