/*
 * One transaction's commit, recovery and cleanup. docs/model.md is the guide.
 *
 * A Raft group is modelled as a durable log, and a leader's memory that is erased
 * when the leader changes.
 *
 * Until `faultsOver`, there is no bound on faults. A request that was ever sent can
 * arrive at any time, any number of times or never, and any reply can be lost.
 * To model a late reply, the caller stores it and acts on it in a later step.
 * Once the faults are over, a request arrives only if its sender is still
 * repeating it, so no property needs an assumption of fairness.
 */

/* Each flaw removes one rule, to show that a property depends on it. */
#define SOUND                 0
#define LOCKS_NOT_REBUILT     1
#define TOKEN_NOT_CHECKED     2
#define LAST_DECISION_WINS    3
#define SILENCE_IS_YES        4
#define ABORT_NOT_LOGGED      5
#define DEPOSED_LEADER_ACKS   6
#define FLOOR_DROPS_PENDING   7
#define RESOLVE_SKIPS_SHARD   8
#define NO_FLOOR              9
#define NO_RESEND             10
#define NOBODY_ASKS           11
#define ASKING_ABORTS         12
#define FORGOTTEN_IS_NO       13
#define COMMIT_NOT_RECORDED   14
#define REFUSAL_KEEPS_LOCKS   15
#define FENCE_IS_NO           16
#define READERS_ARE_ASKED     17
#define FENCE_ABORTS_EXTERNAL 18
#define EXTERNAL_BEATS_ABORT  19

/* Each scene adds a feature to the plain commit, and multiplies the number of states. */
#define PLAIN    0
#define PEERS    1 /* cooperative termination */
#define EXTERNAL 2 /* an external prepare */
#define BOTH     3

#ifdef FLAW_FROM_ENV
byte FLAW, SCENE; /* so that one verifier checks them all */
#endif
#if !defined(FLAW_FROM_ENV) && !defined(SCENE)
#define SCENE PLAIN
#endif
#if !defined(FLAW_FROM_ENV) && !defined(FLAW)
#define FLAW SOUND
#endif

/* Shard 0 is written. Shard 1 is written, only read, or not touched. */
#define SHARDS 2

#define NONE          0
#define COMMIT        1
#define ABORT         2
#define FORGOTTEN     3
#define AWAITS_CALLER 4
#define YES           1
#define NO            2

/* The states of a shard leader's locks. Once VOTED, they cannot be wounded or expire. */
#define SEALED 1
#define VOTED  2

/* The states of the client. */
#define COMMITTING 1
#define GIVING_UP  2
#define RESOLVING  3

typedef OutcomeStore { byte outcome; bool floor }

/* In the logs. */
OutcomeStore decisions; /* the coordinator's */
byte pending;           /* its decision without a DONE */
OutcomeStore outcomes;  /* shard 0's in a one-phase commit, and otherwise shard 1's */
bool prepared[SHARDS];
byte writes[SHARDS];    /* how often the transaction was applied */

/* In the memory of the coordinator's leader. */
bool driving;
byte votes[SHARDS];
byte finishing;        /* the outcome that it is sending */
bool acked[SHARDS];

/* In the memory of each shard's leader. */
byte locks[SHARDS];
bool preparing[SHARDS];      /* PREPARE is proposed */
byte finishProposed[SHARDS]; /* FINISH is proposed, behind any PREPARE */

/* In the memory of the client and its gateway. */
byte client;
byte fencedCoordinator, fencedShard;

/* In the log of the caller of an external prepare. */
byte callerDecision; /* its decision */
bool callerPrepared; /* it was told that the prepare succeeded */
bool unacknowledged; /* it has yet to deliver its decision */

/* The kind of transaction, the faults, and the messages that may still arrive. */
bool onePhase;   /* the transaction touches only shard 0 */
bool reader;     /* it only reads shard 1 */
bool external;   /* it is prepared for a caller, who decides */
bool faultsOver; /* faults have stopped */
bool faultFree;  /* they never began */
bool prepareSent;
byte finishSent; /* a bit for each outcome sent in a Finish, or in answer to a question */

/* History, which only the properties read. */
byte voted[SHARDS];
bool informed[SHARDS];
bool someCommit, someAbort, toldCommit;

/* The outcome that stands after record or decide. It is used only within one step. */
hidden byte stands;

/* Notes that some party has acted on an outcome. */
inline act(o) {
	someCommit = someCommit || o == COMMIT;
	someAbort = someAbort || o == ABORT
}

/* Gives the client its answer. */
inline tell(o) {
	act(o);
	toldCommit = toldCommit || faultFree && o == COMMIT;
	callerPrepared = callerPrepared || o == AWAITS_CALLER;
	client = NONE; fencedCoordinator = NONE; fencedShard = NONE
}

inline tellIf(waiting) {
	if
	:: client == waiting -> tell(stands)
	:: client != waiting || !faultsOver
	fi
}

/* internal/storage/outcomes: the first outcome stands, and none is taken below the floor. */
inline record(store, proposed) {
	if
	:: store.outcome != NONE && FLAW != LAST_DECISION_WINS -> stands = store.outcome
	:: store.outcome == NONE && store.floor && FLAW != NO_FLOOR -> stands = FORGOTTEN
	:: else -> store.outcome = proposed; stands = proposed
	fi
}

/* coordinator/machine.go. A fence names no writers, so it needs no DONE. */
inline decide(proposed, namesWriters) {
	if
	:: pending != NONE && FLAW != LAST_DECISION_WINS ->
		pending = (FLAW == FENCE_ABORTS_EXTERNAL && pending == AWAITS_CALLER && !namesWriters -> ABORT : pending);
		stands = pending
	:: else ->
		decisions.outcome = (FLAW == EXTERNAL_BEATS_ABORT && proposed == AWAITS_CALLER -> NONE : decisions.outcome);
		stands = decisions.outcome;
		if
		:: stands == NONE && namesWriters && !decisions.floor -> pending = proposed
		:: else
		fi;
		record(decisions, proposed)
	fi;
	if
	:: !onePhase -> act(stands)
	:: else
	fi
}

inline startFinishing(o) {
	finishing = (o == AWAITS_CALLER -> NONE : o); acked[0] = false; acked[1] = reader && finishing != NONE;
	finishSent = finishSent | (finishing == NONE -> 0 : 1 << finishing)
}

inline stopDriving() {
	driving = false; votes[0] = NONE; votes[1] = NONE
}

inline decideAndAnnounce(proposed) {
	decide(proposed, true);
	stopDriving();
	startFinishing(stands);
	tellIf(COMMITTING)
}

#define allYes (votes[0] == YES && votes[1] == YES)
#define anyNo  (votes[0] == NO || votes[1] == NO)

/* coordinator/commit.go, external.go and recovery.go */
proctype Coordinator() {
	do
	:: atomic { !onePhase && !driving && (client == COMMITTING || !faultsOver) ->
		driving = true; prepareSent = true }
	:: atomic { driving && allYes -> decideAndAnnounce((external -> AWAITS_CALLER : COMMIT)) }
	:: atomic { driving && anyNo -> decideAndAnnounce(ABORT) }
	/* A vote times out. */
	:: atomic { driving && !allYes && !faultsOver -> decideAndAnnounce((FLAW == SILENCE_IS_YES -> COMMIT : ABORT)) }
	/* Every writer has acknowledged the decision, so DONE is logged. */
	:: atomic { acked[0] && acked[1] -> pending = NONE; startFinishing(NONE) }
	/* A Fence arrives, or a late Ask. */
	:: atomic { !faultsOver || client == GIVING_UP && !onePhase || client == RESOLVING && fencedCoordinator == NONE ->
		decide(ABORT, false);
		if
		:: client == GIVING_UP && !onePhase -> tell(stands)
		:: client == RESOLVING -> fencedCoordinator = stands
		:: !faultsOver
		fi }
	/* The caller's decision arrives. It replaces AWAITS_CALLER, and otherwise acts as a fence. */
	:: atomic { callerDecision != NONE && (unacknowledged || !faultsOver) ->
		if
		:: pending == AWAITS_CALLER ->
			pending = callerDecision; stands = callerDecision; decisions.outcome = (decisions.floor -> NONE : callerDecision);
			act(callerDecision); startFinishing(callerDecision)
		:: else -> decide(ABORT, false)
		fi;
		if
		:: unacknowledged = false; toldCommit = toldCommit || faultFree && stands == COMMIT
		:: !faultsOver
		fi }
	/* The floor passes the transaction's birth. That counts as a fault if the client still waits. */
	:: atomic { !decisions.floor && (client == NONE || !faultsOver) ->
		decisions.floor = true; decisions.outcome = NONE;
		pending = (FLAW == FLOOR_DROPS_PENDING -> NONE : pending) }
	/* The leader changes. */
	:: atomic { !faultsOver -> stopDriving(); startFinishing((FLAW == NO_RESEND -> NONE : pending)) }
	od
}

inline vote(v) {
	if
	:: driving && votes[s] == NONE -> votes[s] = v
	:: !driving || votes[s] != NONE || !faultsOver
	fi
}

/* The locks are freed, and committed values are readable, before FINISH is logged. */
inline proposeFinish(o) {
	finishProposed[s] = (o == COMMIT -> COMMIT : ABORT);
	act(finishProposed[s]);
	locks[s] = NONE; informed[s] = true
}

inline finish(o) {
	if
	:: locks[s] == VOTED -> proposeFinish(o)
	:: else -> locks[s] = NONE
	fi
}

#define prepareArrives (driving && votes[s] == NONE || prepareSent && !faultsOver)
/* A late Seal can take the locks afresh, but under a token that the commit lacks. */
#define hasLocks       (locks[s] == SEALED || FLAW == TOKEN_NOT_CHECKED && s == 0 && locks[s] == NONE && !faultsOver)
#define finishAwaited  (finishing != NONE && !acked[s])
#define finishLate(o)  (!faultsOver && (finishSent & 1 << o))

/* shard/participant.go, reaper.go and recovery.go */
proctype Writer(byte s) {
	do
	:: atomic { prepareArrives && hasLocks -> locks[s] = VOTED; preparing[s] = true }
	:: atomic { preparing[s] -> preparing[s] = false; prepared[s] = true; voted[s] = YES; vote(YES) }
	:: atomic { prepareArrives && locks[s] == VOTED && !preparing[s] -> vote(YES) }
	/* A copy that comes after the decision is refused too, but is not a vote. */
	:: atomic { prepareArrives && locks[s] == NONE ->
		voted[s] = (informed[s] -> voted[s] : NO); vote(NO) }

	:: atomic { finishAwaited && locks[s] == VOTED -> proposeFinish(finishing) }
	:: atomic { finishAwaited && locks[s] != VOTED && finishProposed[s] == NONE -> locks[s] = NONE; acked[s] = true }
	:: atomic { finishAwaited && !faultsOver && FLAW == DEPOSED_LEADER_ACKS -> acked[s] = true }
	:: atomic { finishLate(COMMIT) -> finish(COMMIT) }
	:: atomic { finishLate(ABORT) -> finish(ABORT) }
	:: atomic { finishLate(FORGOTTEN) -> finish(FORGOTTEN) }
	:: atomic { finishProposed[s] != NONE && !preparing[s] ->
		writes[s] = writes[s] + (prepared[s] && finishProposed[s] == COMMIT && writes[s] < 2);
		if
		:: (SCENE & PEERS) && s == 1 && prepared[s] && finishProposed[s] == COMMIT &&
				!outcomes.floor && FLAW != COMMIT_NOT_RECORDED ->
			outcomes.outcome = COMMIT
		:: else
		fi;
		prepared[s] = false; finishProposed[s] = NONE }

	/* The shard asks the coordinator. The answers "undecided", from a leader that is
	 * driving the commit, and "awaits its caller" change nothing, and so have no step. */
	:: atomic { locks[s] == VOTED && pending != AWAITS_CALLER && FLAW != NOBODY_ASKS && (!driving || FLAW == ASKING_ABORTS) ->
		if
		:: FLAW == ABORT_NOT_LOGGED && pending == NONE && decisions.outcome == NONE -> stands = ABORT
		:: else -> decide(ABORT, false)
		fi;
		finishSent = finishSent | 1 << stands;
		if
		:: proposeFinish(stands)
		:: !faultsOver
		fi }

	/* Before the vote, locks can be lost to a wound, or expire once the client has gone. */
	:: atomic { locks[s] == SEALED && (!faultsOver || client == NONE) -> locks[s] = NONE }
	/* The leader changes. Proposals that survive it were applied in earlier steps. */
	:: atomic { !faultsOver ->
		preparing[s] = false; finishProposed[s] = NONE;
		locks[s] = (prepared[s] && FLAW != LOCKS_NOT_REBUILT -> VOTED : NONE) }
	od
}

/* A shard that was only read logs nothing, and can say yes only once. */
proctype Reader(byte s) {
	do
	:: atomic { prepareArrives && locks[s] == SEALED -> locks[s] = NONE; voted[s] = YES; vote(YES) }
	:: atomic { prepareArrives && locks[s] == NONE -> voted[s] = (voted[s] == YES -> YES : NO); vote(NO) }
	:: atomic { locks[s] == SEALED && (!faultsOver || client == NONE) -> locks[s] = NONE }
	od
}

/*
 * shard/doubt.go. The writers are symmetric, so only shard 1 is asked by its
 * peer. The question waits behind any PREPARE or FINISH that was proposed.
 */
proctype Peer() {
	do
	:: atomic { !faultsOver && (!reader || FLAW == READERS_ARE_ASKED) && !preparing[1] && finishProposed[1] == NONE &&
			(!prepared[1] || FLAW == FENCE_IS_NO && outcomes.outcome != NONE) ->
		locks[1] = (locks[1] == SEALED && FLAW != REFUSAL_KEEPS_LOCKS -> NONE : locks[1]);
		record(outcomes, ABORT);
		finishSent = finishSent | (stands != FORGOTTEN || FLAW == FORGOTTEN_IS_NO -> 1 << stands : 0) }
	/* The Fence of a resolve arrives. It is recorded even beside a PREPARE. */
	:: atomic { !faultsOver && !reader -> locks[1] = (locks[1] == SEALED -> NONE : locks[1]); record(outcomes, ABORT) }
	:: atomic { !reader && !outcomes.floor && (client == NONE || !faultsOver) ->
		outcomes.floor = true; outcomes.outcome = NONE }
	od
}

/* shard/onephase.go. The shard always answers with the outcome in its log. */
proctype OnePhaseCommit() {
	do
	:: atomic { (client == COMMITTING || !faultsOver) && writes[0] < 2 ->
		stands = outcomes.outcome;
		if
		:: stands == NONE -> record(outcomes, COMMIT); writes[0] = writes[0] + (stands == COMMIT)
		:: else
		fi;
		act(stands); tellIf(COMMITTING) }
	/* A Fence arrives, or a Commit that has lost its locks. */
	:: atomic { !faultsOver || client == GIVING_UP || client == RESOLVING && fencedShard == NONE ->
		record(outcomes, ABORT);
		if
		:: client == GIVING_UP || client == COMMITTING -> tell(stands)
		:: client == RESOLVING -> fencedShard = stands
		:: !faultsOver
		fi }
	:: atomic { !outcomes.floor && (client == NONE || !faultsOver) -> outcomes.floor = true; outcomes.outcome = NONE }
	od
}

#define fenced(o) (fencedCoordinator == o || fencedShard == o)

/*
 * internal/gateway/commit.go and resolve.go. Giving up fences the group that
 * decides, and resolving fences all. For a transaction on two shards, the model
 * treats both alike, since a shard's fence does not affect a PREPARE and cannot
 * answer "committed".
 */
proctype Client() {
	do
	:: atomic { client != RESOLVING && !faultsOver -> client = GIVING_UP }
	:: atomic { client != RESOLVING && !faultsOver && onePhase -> client = RESOLVING }
	:: atomic { client == RESOLVING && fenced(COMMIT) -> tell(COMMIT) }
	:: atomic { client == RESOLVING && !fenced(COMMIT) && fencedCoordinator != NONE &&
			(fencedShard != NONE || FLAW == RESOLVE_SKIPS_SHARD) ->
		tell((fenced(FORGOTTEN) -> FORGOTTEN : ABORT)) }
	/* The caller of an external prepare always decides in the end, and commits only if the prepare succeeded. */
	:: atomic { external && client == NONE && callerDecision == NONE && callerPrepared ->
		callerDecision = COMMIT; unacknowledged = true }
	:: atomic { external && client == NONE && callerDecision == NONE && !faultFree ->
		callerDecision = ABORT; unacknowledged = true }
	/* The client dies. */
	:: atomic { client != NONE && !faultsOver -> tell(NONE) }
	od
}

/* The transaction is sealed everywhere, and its commit has been sent. */
init {
	atomic {
		client = COMMITTING;
#ifdef FLAW_FROM_ENV
		c_code { now.FLAW = atoi(getenv("FLAW")); now.SCENE = atoi(getenv("SCENE")); };
#endif
		if
		:: FLAW != READERS_ARE_ASKED -> locks[0] = SEALED; locks[1] = SEALED; run Writer(0); run Writer(1)
		:: locks[0] = SEALED; locks[1] = SEALED; reader = true; run Writer(0); run Reader(1)
		:: SCENE == PLAIN -> onePhase = true; run OnePhaseCommit()
		fi;
		run Coordinator(); run Client();
		if
		:: SCENE & PEERS -> run Peer()
		:: else
		fi;
		external = (SCENE & EXTERNAL) > 0;
		if
		:: faultsOver = true; faultFree = true
		:: skip
		fi
	}
	faultsOver = true
}

#define keeps(x, v, other) [] (x == v -> [] (x != other))
#define everywhere (writes[0] > 0 && (onePhase || reader || writes[1] > 0))
#define idle(s)    (locks[s] == NONE && !prepared[s])
#define allEnded   (client == NONE && !unacknowledged && idle(0) && idle(1) && (everywhere || !someCommit))
#define cleanedUp  (pending == NONE && decisions.outcome == NONE && outcomes.outcome == NONE)

/* The writers are symmetric, so votes_stand checks only shard 0. */
ltl votes_stand     { (keeps(voted[0], YES, NO)) && (keeps(voted[0], NO, YES)) }
ltl decisions_stand { (keeps(decisions.outcome, COMMIT, ABORT)) && (keeps(decisions.outcome, ABORT, COMMIT)) }
ltl no_means_abort  { [] (someCommit && !onePhase -> voted[0] == YES && voted[1] == YES) }
ltl agreement       { [] (!(someCommit && someAbort) && writes[0] < 2 && writes[1] < 2) }
ltl caller_decides  { [] (external -> (someCommit -> callerDecision == COMMIT) && (callerPrepared && someAbort -> callerDecision == ABORT)) }
ltl termination     { [] (faultsOver -> <> [] (allEnded && cleanedUp)) }
ltl yes_means_commit { [] (faultFree -> <> (toldCommit && everywhere)) }
