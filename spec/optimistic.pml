/*
 * Two transactions, each of which reads one key and writes one, optimistically
 * or under locks. docs/model.md is the guide.
 *
 * Either may lose its locks, and so abort, at any time before it has voted.
 * That stands for wounds and for changes of leader.
 */

#define SOUND                 0
#define NO_READ_LOCK          1
#define VALIDATED_THEN_LOCKED 2
#define UNLOCKED_EARLY        3
#ifdef FLAW_FROM_ENV
byte FLAW;
#endif
#if !defined(FLAW_FROM_ENV) && !defined(FLAW)
#define FLAW SOUND
#endif

byte clock;

bit readKey[2], writeKey[2];
bool shared[2], exclusive[2]; /* it has locked the key that it read; it has sealed the key that it writes */
byte stamp[2];
bool saw[2];                  /* its read returned the other's write */
bool committed[2];

#define other         (1 - t)
#define overwritten   (writeKey[other] == readKey[t])
#define mayShare      (!(exclusive[other] && overwritten))
#define maySeal       (!(exclusive[other] && writeKey[other] == writeKey[t] || shared[other] && readKey[other] == writeKey[t]))
#define pending(at)   (!mayShare && stamp[other] <= at)
#define visible(at)   (committed[other] && overwritten && stamp[other] <= at)
#define unchanged     (!(committed[other] && overwritten && stamp[other] > snapshot))

proctype Transaction(bit t) {
	byte snapshot; /* stays zero in a locking transaction */
	bool hasRead, validated, voted;

	if
	:: atomic { clock++; snapshot = clock }
	:: skip
	fi;
	do
	:: atomic { !hasRead && snapshot > 0 && !pending(snapshot) -> hasRead = true; saw[t] = visible(snapshot) }
	:: atomic { !hasRead && snapshot == 0 && mayShare ->
		hasRead = true; saw[t] = visible(clock); shared[t] = true; validated = true }

	/* The transaction seals on its two shards, in either order. Validation is in shard/evaluate.go. */
	:: atomic { hasRead && !exclusive[t] && maySeal -> exclusive[t] = true }
	:: atomic { hasRead && !shared[t] && !voted && mayShare && FLAW != NO_READ_LOCK -> shared[t] = true }
	:: atomic { hasRead && !validated && unchanged &&
			(shared[t] || FLAW == NO_READ_LOCK || FLAW == VALIDATED_THEN_LOCKED) -> validated = true }

	:: atomic { validated && exclusive[t] && (shared[t] || voted || FLAW == NO_READ_LOCK) && stamp[t] == 0 ->
		clock++; stamp[t] = clock }
	/* The shard that was only read votes, and lets its lock go. */
	:: atomic { !voted && (stamp[t] > 0 || FLAW == UNLOCKED_EARLY && validated) -> voted = true; shared[t] = false }
	:: atomic { voted && stamp[t] > 0 -> committed[t] = true; exclusive[t] = false; break }
	:: atomic { !voted -> shared[t] = false; exclusive[t] = false; break }
	od
}

init {
	atomic {
#ifdef FLAW_FROM_ENV
		c_code { now.FLAW = atoi(getenv("FLAW")); };
#endif
		if :: readKey[1] = 1 :: skip fi;
		if :: writeKey[0] = 1 :: skip fi;
		if :: writeKey[1] = 1 :: skip fi;
		run Transaction(0); run Transaction(1)
	}
}

#define readInOrder(t, u) (saw[t] == (writeKey[u] == readKey[t] && stamp[u] < stamp[t]))

ltl timestamp_order { [] (committed[0] && committed[1] -> readInOrder(0, 1) && readInOrder(1, 0)) }
