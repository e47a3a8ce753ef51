/*
 * Textbook three-phase commit. Participants that lose the coordinator decide
 * among those that they can reach: commit if one has precommitted, and abort if
 * none has. That takes silence for death, and a partition is silent too.
 */

mtype = { working, prepared, precommitted, committed, aborted }

mtype state[2] = working;
bool crashed;
bool partitioned; /* participant 1 is cut off from the other two parties */

#define reaches(p) (p == 0 || !partitioned)
#define both(s)    (state[0] == s && state[1] == s)
#define some(s)    (state[0] == s || state[1] == s)
#define decided(p) (state[p] == committed || state[p] == aborted)

inline send(p, next) {
	atomic {
		if
		:: !crashed && reaches(p) && !decided(p) -> state[p] = next
		:: else
		fi
	}
}

active proctype Coordinator() {
	if
	:: both(prepared) ->
		send(0, precommitted); send(1, precommitted);
		send(0, committed); send(1, committed)
	:: some(aborted) -> send(0, aborted); send(1, aborted)
	fi
}

#define me       (_pid - 1)
#define other    (2 - _pid)
#define knows(s) (state[me] == s || !partitioned && state[other] == s)

active [2] proctype Participant() {
	atomic {
		if
		:: state[me] == working -> state[me] = prepared
		:: state[me] = aborted
		fi
	}
	atomic {
		decided(me) || crashed || !reaches(me);
		if
		:: decided(me)
		:: else -> state[me] = (knows(precommitted) || knows(committed) -> committed : aborted)
		fi
	}
}

active proctype Fault() {
	if
	:: crashed = true
	:: partitioned = true
	:: skip
	fi
}

#define split (some(committed) && some(aborted))

ltl termination                 { <> (decided(0) && decided(1)) }
ltl agreement_without_partition { [] (partitioned || !split) }
ltl agreement                   { [] !split }
