/*
 * One transaction's commit, recovery and cleanup. docs/model.md is the guide.
 *
 * A Raft group is a log that survives, and a leader's memory that does not.
 *
 * Until `calm`, there is no bound on faults. A request that was ever sent can
 * arrive at any time, any number of times or never, and any reply can be lost.
 * A reply lands in its caller's memory and is acted on in a later step, which
 * is how it is late. Once calm, a request arrives only if its sender is still
 * repeating it, so no property needs an assumption of fairness.
 */

/* Each flaw removes one rule, to show that a property depends on it. */
#define SOUND               0
#define LOCKS_NOT_REBUILT   1
#define TOKEN_NOT_CHECKED   2
#define LAST_DECISION_WINS  3
#define SILENCE_IS_YES      4
#define ABORT_NOT_LOGGED    5
#define DEPOSED_LEADER_ACKS 6
#define FLOOR_DROPS_PENDING 7
#define RESOLVE_SKIPS_SHARD 8
#define NO_FLOOR            9
#define NO_RESEND           10
#define NOBODY_ASKS         11
#define ASKING_ABORTS       12
#define FORGOTTEN_IS_NO     13
#define COMMIT_NOT_RECORDED 14
#define REFUSAL_KEEPS_LOCKS 15
#define FENCE_IS_NO         16
#define READERS_ARE_ASKED   17
#define FENCE_ABORTS_HELD   18
#define HELD_BEATS_ABORT    19

/* Each scene adds to the plain commit, and multiplies its states. */
#define PLAIN   0
#define PEERS   1 /* cooperative termination */
#define OUTSIDE 2 /* an outside prepare */
#define BOTH    3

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

#define NONE      0
#define COMMIT    1
#define ABORT     2
#define FORGOTTEN 3
#define HELD      4
#define YES       1
#define NO        2

/* A shard leader's locks. */
#define SEALED  1
#define PINNED  2

#define COMMITTING 1
#define GIVING_UP  2
#define RESOLVING  3

typedef Ledger { byte outcome; bool floor }

/* In the logs. */
Ledger decisions;      /* the coordinator's */
byte pending;          /* its decision without a DONE */
Ledger outcomes;       /* shard 0's if it commits alone, and otherwise shard 1's */
bool prepared[SHARDS];
byte writes[SHARDS];   /* how often the transaction was applied */

/* In the memory of the coordinator's leader. */
bool driving;
byte votes[SHARDS];
byte finishing;        /* the outcome that it is sending */
bool acked[SHARDS];

/* In the memory of each shard's leader. */
byte locks[SHARDS];
bool preparing[SHARDS];  /* PREPARE is proposed */
byte concluding[SHARDS]; /* FINISH is proposed, behind any PREPARE */

/* In the memory of the client and its gateway. */
byte client;
byte fencedCoordinator, fencedShard;

/* In the log of the caller of an outside prepare. */
byte word;     /* its decision */
bool promised; /* it was told HELD */
bool owed;     /* it has yet to deliver its decision */

/* The world. */
bool alone;    /* the transaction touches only shard 0 */
bool reader;   /* it only reads shard 1 */
bool outside;  /* it is prepared for a caller, who decides */
bool calm;     /* faults have stopped */
bool flawless; /* they never began */
bool prepareSent;
byte finishSent; /* a bit for each outcome sent in a Finish, or in answer to a question */

/* History, which only the properties read. */
byte voted[SHARDS];
bool informed[SHARDS];
bool someCommit, someAbort, toldCommit;

/* Scratch space within a step. */
hidden byte stands;

inline act(o) {
	someCommit = someCommit || o == COMMIT;
	someAbort = someAbort || o == ABORT
}

inline tell(o) {
	act(o);
	toldCommit = toldCommit || flawless && o == COMMIT;
	promised = promised || o == HELD;
	client = NONE; fencedCoordinator = NONE; fencedShard = NONE
}

inline tellIf(waiting) {
	if
	:: client == waiting -> tell(stands)
	:: client != waiting || !calm
	fi
}

/* internal/storage/outcomes: the first outcome stands, and none is taken below the floor. */
inline record(ledger, proposed) {
	if
	:: ledger.outcome != NONE && FLAW != LAST_DECISION_WINS -> stands = ledger.outcome
	:: ledger.outcome == NONE && ledger.floor && FLAW != NO_FLOOR -> stands = FORGOTTEN
	:: else -> ledger.outcome = proposed; stands = proposed
	fi
}

/* coordinator/machine.go. A fence names no writers, so it needs no DONE. */
inline decide(proposed, namesWriters) {
	if
	:: pending != NONE && FLAW != LAST_DECISION_WINS ->
		pending = (FLAW == FENCE_ABORTS_HELD && pending == HELD && !namesWriters -> ABORT : pending);
		stands = pending
	:: else ->
		decisions.outcome = (FLAW == HELD_BEATS_ABORT && proposed == HELD -> NONE : decisions.outcome);
		stands = decisions.outcome;
		if
		:: stands == NONE && namesWriters && !decisions.floor -> pending = proposed
		:: else
		fi;
		record(decisions, proposed)
	fi;
	if
	:: !alone -> act(stands)
	:: else
	fi
}

inline startFinishing(o) {
	finishing = (o == HELD -> NONE : o); acked[0] = false; acked[1] = reader && finishing != NONE;
	finishSent = finishSent | (finishing == NONE -> 0 : 1 << finishing)
}

inline stopDriving() {
	driving = false; votes[0] = NONE; votes[1] = NONE
}

inline conclusion(proposed) {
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
	:: atomic { !alone && !driving && (client == COMMITTING || !calm) ->
		driving = true; prepareSent = true }
	:: atomic { driving && allYes -> conclusion((outside -> HELD : COMMIT)) }
	:: atomic { driving && anyNo -> conclusion(ABORT) }
	/* A vote times out. */
	:: atomic { driving && !allYes && !calm -> conclusion((FLAW == SILENCE_IS_YES -> COMMIT : ABORT)) }
	/* DONE */
	:: atomic { acked[0] && acked[1] -> pending = NONE; startFinishing(NONE) }
	/* A Fence arrives, or a late Ask. */
	:: atomic { !calm || client == GIVING_UP && !alone || client == RESOLVING && fencedCoordinator == NONE ->
		decide(ABORT, false);
		if
		:: client == GIVING_UP && !alone -> tell(stands)
		:: client == RESOLVING -> fencedCoordinator = stands
		:: !calm
		fi }
	/* The caller's word arrives. It replaces HELD, and otherwise is a fence. */
	:: atomic { word != NONE && (owed || !calm) ->
		if
		:: pending == HELD ->
			pending = word; stands = word; decisions.outcome = (decisions.floor -> NONE : word);
			act(word); startFinishing(word)
		:: else -> decide(ABORT, false)
		fi;
		if
		:: owed = false; toldCommit = toldCommit || flawless && stands == COMMIT
		:: !calm
		fi }
	/* The floor passes the id. To do so while the client waits is a fault. */
	:: atomic { !decisions.floor && (client == NONE || !calm) ->
		decisions.floor = true; decisions.outcome = NONE;
		pending = (FLAW == FLOOR_DROPS_PENDING -> NONE : pending) }
	/* The leader changes. */
	:: atomic { !calm -> stopDriving(); startFinishing((FLAW == NO_RESEND -> NONE : pending)) }
	od
}

inline vote(v) {
	if
	:: driving && votes[s] == NONE -> votes[s] = v
	:: !driving || votes[s] != NONE || !calm
	fi
}

/* The locks go, and committed values are readable, before FINISH is logged. */
inline conclude(o) {
	concluding[s] = (o == COMMIT -> COMMIT : ABORT);
	act(concluding[s]);
	locks[s] = NONE; informed[s] = true
}

inline finish(o) {
	if
	:: locks[s] == PINNED -> conclude(o)
	:: else -> locks[s] = NONE
	fi
}

#define prepareArrives (driving && votes[s] == NONE || prepareSent && !calm)
/* A late Seal can take the locks afresh, but under a token that the commit lacks. */
#define hasLocks       (locks[s] == SEALED || FLAW == TOKEN_NOT_CHECKED && s == 0 && locks[s] == NONE && !calm)
#define finishAwaited  (finishing != NONE && !acked[s])
#define finishLate(o)  (!calm && (finishSent & 1 << o))

/* shard/participant.go, reaper.go and recovery.go */
proctype Writer(byte s) {
	do
	:: atomic { prepareArrives && hasLocks -> locks[s] = PINNED; preparing[s] = true }
	:: atomic { preparing[s] -> preparing[s] = false; prepared[s] = true; voted[s] = YES; vote(YES) }
	:: atomic { prepareArrives && locks[s] == PINNED && !preparing[s] -> vote(YES) }
	/* A copy that comes after the decision is refused too, but is not a vote. */
	:: atomic { prepareArrives && locks[s] == NONE ->
		voted[s] = (informed[s] -> voted[s] : NO); vote(NO) }

	:: atomic { finishAwaited && locks[s] == PINNED -> conclude(finishing) }
	:: atomic { finishAwaited && locks[s] != PINNED && concluding[s] == NONE -> locks[s] = NONE; acked[s] = true }
	:: atomic { finishAwaited && !calm && FLAW == DEPOSED_LEADER_ACKS -> acked[s] = true }
	:: atomic { finishLate(COMMIT) -> finish(COMMIT) }
	:: atomic { finishLate(ABORT) -> finish(ABORT) }
	:: atomic { finishLate(FORGOTTEN) -> finish(FORGOTTEN) }
	:: atomic { concluding[s] != NONE && !preparing[s] ->
		writes[s] = writes[s] + (prepared[s] && concluding[s] == COMMIT && writes[s] < 2);
		if
		:: (SCENE & PEERS) && s == 1 && prepared[s] && concluding[s] == COMMIT && !outcomes.floor && FLAW != COMMIT_NOT_RECORDED ->
			outcomes.outcome = COMMIT
		:: else
		fi;
		prepared[s] = false; concluding[s] = NONE }

	/* Ask. A leader that is driving the commit answers "undecided". That, like
	 * "held", changes nothing. */
	:: atomic { locks[s] == PINNED && pending != HELD && FLAW != NOBODY_ASKS && (!driving || FLAW == ASKING_ABORTS) ->
		if
		:: FLAW == ABORT_NOT_LOGGED && pending == NONE && decisions.outcome == NONE -> stands = ABORT
		:: else -> decide(ABORT, false)
		fi;
		finishSent = finishSent | 1 << stands;
		if
		:: conclude(stands)
		:: !calm
		fi }

	/* Locks that are not pinned are wounded, or expire once nobody vouches for them. */
	:: atomic { locks[s] == SEALED && (!calm || client == NONE) -> locks[s] = NONE }
	/* The leader changes. Proposals that survive it were applied in earlier steps. */
	:: atomic { !calm ->
		preparing[s] = false; concluding[s] = NONE;
		locks[s] = (prepared[s] && FLAW != LOCKS_NOT_REBUILT -> PINNED : NONE) }
	od
}

/* A shard that was only read logs nothing, and can say yes only once. */
proctype Reader(byte s) {
	do
	:: atomic { prepareArrives && locks[s] == SEALED -> locks[s] = NONE; voted[s] = YES; vote(YES) }
	:: atomic { prepareArrives && locks[s] == NONE -> voted[s] = (voted[s] == YES -> YES : NO); vote(NO) }
	:: atomic { locks[s] == SEALED && (!calm || client == NONE) -> locks[s] = NONE }
	od
}

/*
 * shard/doubt.go. The writers are symmetric, so only shard 1 is asked by its
 * peer. A question is logged behind any PREPARE or FINISH that was proposed.
 */
proctype Peer() {
	do
	:: atomic { !calm && (!reader || FLAW == READERS_ARE_ASKED) && !preparing[1] && concluding[1] == NONE &&
			(!prepared[1] || FLAW == FENCE_IS_NO && outcomes.outcome != NONE) ->
		locks[1] = (locks[1] == SEALED && FLAW != REFUSAL_KEEPS_LOCKS -> NONE : locks[1]);
		record(outcomes, ABORT);
		finishSent = finishSent | (stands != FORGOTTEN || FLAW == FORGOTTEN_IS_NO -> 1 << stands : 0) }
	/* The Fence of a resolve arrives. It is recorded even beside a PREPARE. */
	:: atomic { !calm && !reader -> locks[1] = (locks[1] == SEALED -> NONE : locks[1]); record(outcomes, ABORT) }
	:: atomic { !reader && !outcomes.floor && (client == NONE || !calm) -> outcomes.floor = true; outcomes.outcome = NONE }
	od
}

/* shard/onephase.go. Every answer is the record in the log. */
proctype Alone() {
	do
	:: atomic { (client == COMMITTING || !calm) && writes[0] < 2 ->
		stands = outcomes.outcome;
		if
		:: stands == NONE -> record(outcomes, COMMIT); writes[0] = writes[0] + (stands == COMMIT)
		:: else
		fi;
		act(stands); tellIf(COMMITTING) }
	/* A Fence arrives, or a Commit that has lost its locks. */
	:: atomic { !calm || client == GIVING_UP || client == RESOLVING && fencedShard == NONE ->
		record(outcomes, ABORT);
		if
		:: client == GIVING_UP || client == COMMITTING -> tell(stands)
		:: client == RESOLVING -> fencedShard = stands
		:: !calm
		fi }
	:: atomic { !outcomes.floor && (client == NONE || !calm) -> outcomes.floor = true; outcomes.outcome = NONE }
	od
}

#define fenced(o) (fencedCoordinator == o || fencedShard == o)

/*
 * internal/gateway/commit.go and resolve.go. Giving up fences the group that
 * decides, and resolving fences all. Across shards the two are the same here,
 * since a shard's fence leaves a PREPARE alone and cannot answer "committed".
 */
proctype Client() {
	do
	:: atomic { client != RESOLVING && !calm -> client = GIVING_UP }
	:: atomic { client != RESOLVING && !calm && alone -> client = RESOLVING }
	:: atomic { client == RESOLVING && fenced(COMMIT) -> tell(COMMIT) }
	:: atomic { client == RESOLVING && !fenced(COMMIT) && fencedCoordinator != NONE &&
			(fencedShard != NONE || FLAW == RESOLVE_SKIPS_SHARD) ->
		tell((fenced(FORGOTTEN) -> FORGOTTEN : ABORT)) }
	/* The caller of an outside prepare always decides in the end, and commits only if promised. */
	:: atomic { outside && client == NONE && word == NONE && promised -> word = COMMIT; owed = true }
	:: atomic { outside && client == NONE && word == NONE && !flawless -> word = ABORT; owed = true }
	/* It dies. */
	:: atomic { client != NONE && !calm -> tell(NONE) }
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
		:: SCENE == PLAIN -> alone = true; run Alone()
		fi;
		run Coordinator(); run Client();
		if
		:: SCENE & PEERS -> run Peer()
		:: else
		fi;
		outside = (SCENE & OUTSIDE) > 0;
		if
		:: calm = true; flawless = true
		:: skip
		fi
	}
	calm = true
}

#define keeps(x, v, other) [] (x == v -> [] (x != other))
#define everywhere (writes[0] > 0 && (alone || reader || writes[1] > 0))
#define idle(s)    (locks[s] == NONE && !prepared[s])
#define settled    (client == NONE && !owed && idle(0) && idle(1) && (everywhere || !someCommit))
#define cleanedUp  (pending == NONE && decisions.outcome == NONE && outcomes.outcome == NONE)

/* The writers are symmetric, so one stands for both. */
ltl votes_stand     { (keeps(voted[0], YES, NO)) && (keeps(voted[0], NO, YES)) }
ltl decisions_stand { (keeps(decisions.outcome, COMMIT, ABORT)) && (keeps(decisions.outcome, ABORT, COMMIT)) }
ltl no_means_abort  { [] (someCommit && !alone -> voted[0] == YES && voted[1] == YES) }
ltl agreement       { [] (!(someCommit && someAbort) && writes[0] < 2 && writes[1] < 2) }
ltl caller_decides  { [] (outside -> (someCommit -> word == COMMIT) && (promised && someAbort -> word == ABORT)) }
ltl termination     { [] (calm -> <> [] (settled && cleanedUp)) }
ltl yes_means_commit { [] (flawless -> <> (toldCommit && everywhere)) }
