/*
 * Shards split, merge and move, while nodes crash and lose what they had
 * applied but not flushed. docs/model.md is the guide.
 *
 * The keys have two halves. Shard LEFT always owns the lower one, so the model
 * follows only the upper half, as it passes between LEFT and its neighbours.
 *
 * It also follows only one node, which shards move to and from. The other nodes
 * keep the groups going, and are assumed to have the data for the keys that
 * they own. That is an induction: all nodes follow the same rules, so if this
 * one cannot be the first to go wrong, none can.
 */

#define SOUND               0
#define NO_GUARD            1
#define SENDER_GUARD_ONLY   2
#define RECEIVER_GUARD_ONLY 3
#define READY_NOT_AWAITED   4
#define READY_NOT_FLUSHED   5
#define EXPECT_OWNS_NOTHING 6
#define OVERLAP_NOT_CHECKED 7
#ifdef FLAW_FROM_ENV
byte FLAW;
#endif
#if !defined(FLAW_FROM_ENV) && !defined(FLAW)
#define FLAW SOUND
#endif

#define senderGuards   (FLAW != NO_GUARD && FLAW != RECEIVER_GUARD_ONLY)
#define receiverGuards (FLAW != NO_GUARD && FLAW != SENDER_GUARD_ONLY)

#ifndef CHANGES
#define CHANGES 5 /* at most 7, or the versions outgrow their fields */
#endif
#define ENTRIES (2 * CHANGES + 2)
#define SHARDS  3
#define LEFT    0

/* ---- The groups. Each has one durable log of committed entries. ---- */

mtype = { Seed, Place, Split, Expect, Freeze, Absorb, Retire, Reset };

/*
 * An entry, with the state that it leads to. Index 0 is the state of a blank
 * replica, and index 1 is the shard's seed.
 */
typedef Entry {
	mtype command;
	unsigned generation : 4; /* the version of its last split or phase of a merge */
	unsigned order : 4;      /* the version of its last placement */
	unsigned writes : 5;     /* how many writes the upper half has had */
	unsigned owns : 1;       /* the shard's range includes the upper half */
	unsigned child : 2       /* the shard that a Split makes */
}

typedef Shard {
	Entry log[ENTRIES];
	byte last;
	byte flushed; /* no crash takes another node's replica back beyond this entry */
	byte born;    /* the version that made the shard */
	byte since    /* the version that placed it on our node, or 0 if it is not there */
}

Shard shard[SHARDS];
byte version = 1; /* of the topology */
byte right;       /* the newest neighbour of LEFT */

#define tip(g)       shard[g].log[shard[g].last]
#define isPlaced(g)  (shard[g].since != 0)
#define isFounder(g) (isPlaced(g) && shard[g].since <= shard[g].born)

/* ---- The node. Its replicas share one engine, and so one copy of the keys. ---- */

typedef Engine {
	byte applied[SHARDS];
	byte writes /* it holds the first so many writes of the upper half */
}

Engine memory, disk;
byte member[SHARDS]; /* for each shard, the version of the placement that the node runs, or 0; this is durable */

hidden byte i, newborn;

#define view(g)          shard[g].log[memory.applied[g]]
#define upcoming(g)      shard[g].log[memory.applied[g] + 1]
#define isBlank(g)       (memory.applied[g] == 0)
#define isMember(g)      (isPlaced(g) && member[g] == shard[g].since)
#define ownsOrExpects(g) (view(g).owns || view(g).command == Expect && FLAW != EXPECT_OWNS_NOTHING)
#define hasOtherOwner(g) (g != 0 && ownsOrExpects(0) || g != 1 && ownsOrExpects(1) || g != 2 && ownsOrExpects(2))
#define hasOwner         (ownsOrExpects(0) || ownsOrExpects(1) || ownsOrExpects(2))

inline copy(target, source) {
	for (i : 0 .. SHARDS - 1) {
		target.applied[i] = source.applied[i]
	}
	target.writes = source.writes
}

inline flush() { copy(disk, memory) }
inline crash() { copy(memory, disk) }

/* ---- Applying an entry: replica/fsm.go and shard/reshape.go. ---- */

/* The receiver's guard: a replica that was placed after a merge began stops before the Absorb. */
#define refusesAbsorb(g) (receiverGuards && view(g).command == Expect && upcoming(g).command == Absorb && \
	member[g] > view(g).generation)
#define mayApply(g) (isMember(g) && !isBlank(g) && memory.applied[g] < shard[g].last && !refusesAbsorb(g))

inline apply(g) {
	/* A write does not make up for an earlier one that is missing. */
	if
	:: view(g).owns && memory.writes == view(g).writes -> memory.writes = upcoming(g).writes
	:: else
	fi;
	memory.applied[g]++;
	/* Neither a Split nor an Absorb copies any data. A Split only seeds its child. */
	newborn = view(g).child;
	if
	:: view(g).command == Split && isBlank(newborn) -> memory.applied[newborn] = 1
	:: else
	fi;
	printf("the node applies entry %d of shard %d: %e\n", memory.applied[g], g, view(g).command)
}

/* ---- Snapshots: replica/snapshotsend.go and replica/snapshotreceive.go. ---- */

/*
 * Raft replicates to a member as soon as the leader's log names it, whatever the
 * leader has applied. A crash may have taken the leader back to any entry since
 * its last flush, and a copy may be slow. So a snapshot can show the state at any of
 * those entries.
 */
#define offered(g, index) shard[g].log[index]

/* The sender's guard: the view must include the placement that added the receiver. */
#define isRecent(g, index) (isFounder(g) || offered(g, index).order >= shard[g].since)
#define maySend(g, index)  (index >= shard[g].flushed && offered(g, index).command != Freeze && \
	(isRecent(g, index) || !senderGuards))

/* A snapshot is not installed over keys that another replica owns, or expects from a merge. */
#define mayInstall(g, index) (!offered(g, index).owns || !hasOtherOwner(g) || FLAW == OVERLAP_NOT_CHECKED)

/* An install flushes the engine, so the entry by which another replica gave up the keys is durable too. */
inline install(g, index) {
	memory.applied[g] = index;
	memory.writes = (offered(g, index).owns -> offered(g, index).writes : memory.writes);
	flush();
	if
	:: index < shard[g].last -> printf("a crash has taken the leader of shard %d back to entry %d\n", g, index)
	:: else
	fi;
	printf("the node installs a snapshot of shard %d at entry %d\n", g, index)
}

/* ---- Starting and erasing replicas: package internal/node. ---- */

#define isSeeded(g)       (member[g] == 0 && !isBlank(g))
#define isAncestor(a, g)  (ownsOrExpects(a) && view(a).generation < shard[g].born)
#define awaitsSplit(g)    (g != LEFT && (isAncestor(0, g) || isAncestor(1, g)))
#define mayStart(g)       (isPlaced(g) && member[g] == 0 && (isSeeded(g) -> isFounder(g) : !awaitsSplit(g)))
#define hasMovedAway(g)   (isSeeded(g) -> !isFounder(g) : member[g] != 0 && !isMember(g))

inline start(g) {
	if
	:: isSeeded(g) -> flush()
	:: else
	fi;
	member[g] = shard[g].since;
	printf("the node starts shard %d at entry %d\n", g, memory.applied[g])
}

inline erase(g) {
	memory.applied[g] = 0;
	flush();
	member[g] = 0;
	printf("the node erases shard %d\n", g)
}

proctype Replica(byte id) {
	byte at;

	do
	:: d_step { mayApply(id) -> apply(id) }
	:: d_step { mayStart(id) -> start(id) }
	:: d_step { hasMovedAway(id) -> erase(id) }
	:: atomic { isMember(id) && memory.applied[id] < shard[id].last ->
		select (at : memory.applied[id] + 1 .. shard[id].last);
		d_step {
			if
			:: maySend(id, at) && mayInstall(id, at) -> install(id, at)
			:: else
			fi;
			at = 0
		} }
	od
}

proctype Storage() {
	do
	:: d_step { flush(); printf("the node flushes\n") }
	:: d_step { crash(); printf("the node crashes\n") }
	/* shard/ownership.go deletes the keys that no replica owns. */
	:: d_step { memory.writes > 0 && !hasOwner -> memory.writes = 0; printf("the node deletes the upper half\n") }
	od
}

/* ---- The changes of layout: internal/cluster/controller/steps.go. ---- */

/*
 * While a shard serves the upper half, each of its entries also stands for the
 * writes that were committed just before it.
 */
#define previous(g) shard[g].log[shard[g].last - 1]

inline commit(g, what) {
	shard[g].last++;
	tip(g).command = what;
	tip(g).generation = (what == Place -> previous(g).generation : version);
	tip(g).order = (what == Place -> version : previous(g).order);
	tip(g).writes = previous(g).writes + (previous(g).owns && previous(g).command != Freeze);
	tip(g).owns = (what == Absorb || previous(g).owns && what != Split && what != Retire);
	printf("shard %d commits entry %d: %e\n", g, shard[g].last, what)
}

inline seed(g, placed, writesSoFar) {
	shard[g].born = version;
	shard[g].since = placed;
	shard[g].last = 1;
	tip(g).command = Seed;
	tip(g).generation = version;
	tip(g).owns = true;
	tip(g).writes = writesSoFar
}

inline leave(g) {
	shard[g].since = 0;
	printf("shard %d leaves the node\n", g)
}

inline move(g) {
	if
	:: d_step { isPlaced(g) -> version++; commit(g, Place); leave(g) }
	:: d_step { !isPlaced(g) ->
			version++;
			commit(g, Place);
			shard[g].since = version;
			printf("shard %d moves to the node\n", g) }
		/* The move ends when the newcomer has been filled, or is given up. */
		if
		:: isMember(g) && !isBlank(g)
		:: d_step { leave(g) }
		fi
	fi
}

/* A split needs only a majority, and does not wait for our node. */
inline split() {
	version++;
	right++;
	commit(LEFT, Split);
	tip(LEFT).child = right;
	seed(right, shard[LEFT].since, tip(LEFT).writes)
}

#define hasAppliedAll(g) (isMember(g) && memory.applied[g] == shard[g].last)
#define isAsked          (isPlaced(LEFT) && FLAW != READY_NOT_AWAITED)

inline merge() {
	d_step { version++; commit(LEFT, Expect) }
	d_step { commit(right, Freeze) }
	if
	/* Every node of the two shards confirms that it has applied both entries, and flushes them. */
	:: d_step { !isAsked || hasAppliedAll(LEFT) && hasAppliedAll(right) ->
			if
			:: isAsked && FLAW != READY_NOT_FLUSHED -> flush(); printf("the node is ready\n")
			:: else
			fi;
			shard[LEFT].flushed = shard[LEFT].last;
			shard[right].flushed = shard[right].last }
		d_step { version++; commit(LEFT, Absorb); tip(LEFT).writes = tip(right).writes }
		d_step { commit(right, Retire) }
	/* A node has not confirmed in time, so both shards go on as before. */
	:: d_step { version++; commit(LEFT, Reset); commit(right, Reset) }
	fi
}

#define isSplit (!tip(LEFT).owns)

byte changes;

proctype Controller() {
	do
	:: changes < CHANGES ->
		if
		:: d_step { !isSplit && right < SHARDS - 1 -> split() }
		:: isSplit && isPlaced(LEFT) == isPlaced(right) -> merge()
		:: move(LEFT)
		:: isSplit -> move(right)
		fi;
		changes++
	od
}

init {
	bit placed;

	atomic {
#ifdef FLAW_FROM_ENV
		c_code { now.FLAW = atoi(getenv("FLAW")); };
#endif
		/* The cluster is founded with one shard or two, on our node or elsewhere. */
		if :: right = 1 :: skip fi;
		if :: placed = true :: skip fi;
		seed(LEFT, placed, 1);
		tip(LEFT).owns = false;
		seed(right, placed, 1);
		/* A founder that hears of the cluster late starts blank. */
		if
		:: placed -> memory.applied[LEFT] = 1; memory.applied[right] = 1; memory.writes = 1; d_step { flush(); skip }
		:: skip
		fi;
		run Controller(); run Storage(); run Replica(0); run Replica(1); run Replica(2)
	}
}

/* ---- What must hold. ---- */

#define hasItsData(g) (!view(g).owns || memory.writes >= view(g).writes)

ltl owners_have_data { [] (hasItsData(0) && hasItsData(1) && hasItsData(2)) }

/* Given the sender's guard, the receiver's guard never has to stop a replica. */
ltl nobody_stops { [] !refusesAbsorb(LEFT) }

/* ---- What must be reachable. Each claim denies a state, and must have a counterexample. ---- */

#define hasAbsorbed (view(LEFT).command == Absorb)
#define isNewcomer  (member[LEFT] > view(LEFT).generation)
#define hasMerged   (view(LEFT).owns && tip(1).command == Retire && view(LEFT).generation > shard[1].born)

ltl unflushed_absorb   { [] !(hasAbsorbed && disk.applied[LEFT] < memory.applied[LEFT]) }
ltl merged_shard_moved { [] !(hasMerged && isNewcomer) }
ltl two_owners         { [] !(view(LEFT).owns && view(1).owns) }
ltl child_starts_blank { [] !(isFounder(2) && isMember(2) && isBlank(2)) }
ltl all_changes_made   { [] !(changes == CHANGES && right == 2 && hasAppliedAll(LEFT) && hasAbsorbed) }
