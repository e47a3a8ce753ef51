/*
 * One Raft group that changes its members while its leaders come and go.
 * docs/model.md is the guide, and replica/membership.go the code.
 *
 * It begins in the middle of a move: servers 0, 1 and 2 vote, server 3 has
 * joined as a learner, and server 0 leads. A set of servers is a bit mask.
 */

#define SOUND              0
#define REMOVAL_SENT       1
#define LEARNER_RUNS_AHEAD 2
#define STRANGERS_REFUSED  3
#define CHANGES_OVERLAP    4
#ifdef FLAW_FROM_ENV
byte FLAW;
#endif
#if !defined(FLAW_FROM_ENV) && !defined(FLAW)
#define FLAW SOUND
#endif

#define SERVERS  4
#define EVERYONE 15
#ifndef TERMS
#define TERMS 3 /* the last term */
#endif
#ifndef ENTRIES
#define ENTRIES 5 /* in a log, with the one that all share at the start */
#endif

#define only(s)              (1 << (s))
#define has(set, s)          (((set) >> (s)) & 1)
#define size(set)            (has(set, 0) + has(set, 1) + has(set, 2) + has(set, 3))
#define isMajority(set, all) (2 * size((set) & (all)) > size(all))

/* Each entry carries the configuration that is in force from there on. */
typedef Entry { byte term; unsigned voters : 4; unsigned members : 4 }

typedef Server {
	byte term;
	byte last; /* the index of its last entry */
	Entry log[ENTRIES];
	bool leads;
	byte acks; /* at a leader, who has stored its last entry durably */
	byte commitIndex /* at a leader, the last entry of its own term that it has committed */
}

Server server[SERVERS];
byte latestTerm = 1;

/* These are for the properties. No server reads them. */
Entry committed;      /* the last entry that any leader has committed */
byte committedIndex;
bool overwritten;     /* a leader was elected without that entry */
byte leaderless;      /* a live majority that can elect nobody */

hidden byte i, peer, votes, live, candidate, electable, quorate;

/* Raft acts on the latest configuration in a log, committed or not. */
#define tip(s)                server[s].log[server[s].last]
#define votesIn(s, of)        has(tip(of).voters, s)
#define upToDate(s, t, index) (tip(s).term > t || tip(s).term == t && server[s].last >= index)
#define holds(s, index, t)    (server[s].last >= index && server[s].log[index].term == t)

/* ---- Terms and logs. ---- */

inline follow(s, newTerm) {
	server[s].term = newTerm;
	server[s].leads = false;
	server[s].acks = 0;
	server[s].commitIndex = 0
}

#define put(s, index, t, v, m) \
	server[s].log[index].term = t; server[s].log[index].voters = v; server[s].log[index].members = m

inline dropLast(s) {
	put(s, server[s].last, 0, 0, 0);
	server[s].last--
}

inline append(newVoters, newMembers) {
	put(me, server[me].last + 1, server[me].term, newVoters, newMembers);
	server[me].last++;
	server[me].acks = 0
}

/* A leader syncs a configuration before it sends it (replica/logstore.go). */
inline reconfigure(nextVoters, nextMembers) {
	append(nextVoters, nextMembers);
	server[me].acks = only(me)
}

#define hasRoom (server[me].last < ENTRIES - 1)

/* ---- Elections. ---- */

/* kvd's voters also vote for a candidate that they do not know (replica/inbox.go). */
#define wouldVote(s, c) (votesIn(s, c) && upToDate(c, tip(s).term, server[s].last) && \
	(FLAW != STRANGERS_REFUSED || votesIn(c, s)))

inline countVotes(c, among) {
	votes = 0;
	for (peer : 0 .. SERVERS - 1) {
		votes = votes | (has(among, peer) && wouldVote(peer, c) -> only(peer) : 0)
	}
}

/* A server never campaigns unless its own latest configuration gives it a vote. */
#define wins(c) (has(votes, c) && isMajority(votes, tip(c).voters))

/* An election is one step. The voters that it does not reach go on in their old term. */
inline campaign(reached) {
	countVotes(me, reached);
	if
	:: wins(me) && votes == reached ->
		latestTerm++;
		for (peer : 0 .. SERVERS - 1) {
			if
			:: has(votes, peer) -> follow(peer, latestTerm)
			:: else
			fi
		}
		server[me].leads = true;
		overwritten = overwritten || !holds(me, committedIndex, committed.term);
		append(tip(me).voters, tip(me).members);
		printf("server %d leads in term %d\n", me, latestTerm)
	:: else
	fi
}

/* ---- Replication: replica/transport.go. ---- */

#define entry(index) server[me].log[index]

/* Raft goes on sending to a member up to the entry that removes it. */
#define wasMember(s, index) has(entry(index - 1).members, s)

/*
 * The leader withholds that entry while it is the latest configuration. A voter
 * that was the only one to have it would neither campaign nor vote for the
 * others, whose logs are shorter.
 */
#define isLatest(index) (entry(index).members == tip(me).members && entry(index).voters == tip(me).voters)
#define withholdsRemoval(s, index) (FLAW != REMOVAL_SENT && !has(entry(index).members, s) && isLatest(index))

/*
 * A leader sends a learner nothing until it has committed an entry of its own term.
 * An earlier leader may hold an uncommitted promotion, and need the learner's vote.
 */
#define isEstablished (entry(server[me].commitIndex).term == server[me].term)
#define withholdsFromLearner(s) (FLAW != LEARNER_RUNS_AHEAD && !votesIn(s, me) && !isEstablished)

#define maySend(s, index) (wasMember(s, index) && !withholdsRemoval(s, index) && !withholdsFromLearner(s))

/* The leader sends the first entry that a server lacks, in place of any that conflict. */
inline replicate(s) {
	i = 1;
	do
	:: i <= server[me].last && holds(s, i, entry(i).term) -> i++
	:: else -> break
	od;
	if
	:: i <= server[me].last && maySend(s, i) ->
		follow(s, server[me].term);
		do
		:: server[s].last >= i -> dropLast(s)
		:: else -> break
		od;
		put(s, i, entry(i).term, entry(i).voters, entry(i).members);
		server[s].last = i;
		server[me].acks = server[me].acks | (i == server[me].last -> only(s) : 0);
		printf("server %d stores entry %d from server %d\n", s, i, me)
	:: else
	fi
}

/* Setting acks to EVERYONE keeps later replies from adding states to the search. */
inline commit() {
	server[me].commitIndex = server[me].last;
	server[me].acks = EVERYONE;
	if
	:: server[me].last > committedIndex ->
		committedIndex = server[me].last;
		committed.term = tip(me).term;
		committed.voters = tip(me).voters
	:: else
	fi;
	printf("server %d commits entry %d\n", me, server[me].last)
}

/* ---- The steps of a server. ---- */

#define isMember(s) has(tip(me).members, s)
#define leading     server[me].leads
#define synced      has(server[me].acks, me)
#define caughtUp    (server[me].commitIndex == server[me].last)

/* A leader changes one member at a time, and only once its own last entry is committed. */
#define mayChange (leading && hasRoom && (caughtUp || FLAW == CHANGES_OVERLAP))

inline dealWith(s) {
	if
	:: d_step { s != me && leading && server[s].term <= server[me].term -> replicate(s) }
	:: d_step { mayChange && isMember(s) && !votesIn(s, me) ->
		reconfigure(tip(me).voters | only(s), tip(me).members);
		printf("server %d appends the promotion of server %d\n", me, s) }
	/* A leader that must leave hands over first, so it never removes itself. */
	:: d_step { mayChange && isMember(s) && s != me ->
		reconfigure(tip(me).voters & ~only(s), tip(me).members & ~only(s));
		printf("server %d appends the removal of server %d\n", me, s) }
	fi
}

proctype Raft(byte me) {
	byte reached;

	do
	:: atomic { latestTerm < TERMS && hasRoom && votesIn(me, me) ->
		select (reached : 1 .. 15);
		d_step { campaign(reached); reached = 0 } }
	:: dealWith(0)
	:: dealWith(1)
	:: dealWith(2)
	:: dealWith(3)

	/* An ordinary entry is sent during the leader's own sync, so a crash can lose an entry that others keep. */
	:: d_step { leading && !synced -> server[me].acks = server[me].acks | only(me) }
	:: d_step { leading && !synced ->
		dropLast(me);
		follow(me, server[me].term);
		printf("server %d crashes before it has synced its last entry\n", me) }
	:: d_step { leading && synced && !caughtUp && isMajority(server[me].acks, tip(me).voters) -> commit() }
	od
}

/* ---- What must hold. ---- */

/*
 * In every state, try every set of survivors. One counts as a live majority if
 * it is a majority of the committed configuration, and of any later one that a
 * survivor holds. Raft promises no more than that.
 */
inline tryEveryOutage() {
	for (live : 1 .. EVERYONE) {
		quorate = isMajority(live, committed.voters);
		electable = false;
		for (candidate : 0 .. SERVERS - 1) {
			if
			:: quorate && has(live, candidate) && upToDate(candidate, committed.term, committedIndex) ->
				quorate = isMajority(live, tip(candidate).voters);
				countVotes(candidate, live);
				electable = electable || wins(candidate)
			:: else
			fi
		}
		if
		:: quorate && !electable ->
			leaderless = live;
			printf("the servers in the set %d can elect nobody\n", live)
		:: else
		fi
	}
	skip
}

init {
	atomic {
#ifdef FLAW_FROM_ENV
		c_code { now.FLAW = atoi(getenv("FLAW")); };
#endif
		d_step {
			for (i : 0 .. SERVERS - 1) {
				server[i].term = 1;
				put(i, 0, 1, EVERYONE & ~only(3), EVERYONE)
			}
			committed.term = 1;
			committed.voters = tip(0).voters;
			server[0].leads = true;
			server[0].acks = EVERYONE
		}
		run Raft(0); run Raft(1); run Raft(2); run Raft(3)
	}
	do
	:: d_step { tryEveryOutage() }
	od
}

ltl majority_elects { [] (leaderless == 0) }
ltl commits_stand   { [] !overwritten }

/* ---- What must be reachable. Each claim denies a state, and must have a counterexample. ---- */

ltl newcomer_leads      { [] !(server[3].leads && committed.voters == EVERYONE - only(0)) }
ltl election_mid_change { [] !(server[1].leads && server[1].commitIndex == 0 && tip(1).voters != committed.voters) }
ltl change_is_abandoned { [] !(votesIn(3, 0) && !has(committed.voters, 3) && committed.term > tip(0).term) }
