/*
 * Textbook two-phase commit, with a coordinator on one machine that may stop for
 * good. No message is lost, and participants in doubt even ask each other.
 */

mtype = { working, prepared, committed, aborted }

mtype state[2] = working;
mtype decision = working;
bool told[2];
bool crashed;

active proctype Coordinator() {
	do
	:: atomic { decision == working && state[0] == prepared && state[1] == prepared -> decision = committed }
	:: atomic { decision == working && (state[0] == aborted || state[1] == aborted) -> decision = aborted }
	:: atomic { decision != working && !told[0] -> told[0] = true }
	:: atomic { decision != working && !told[1] -> told[1] = true }
	:: atomic { told[0] && told[1] -> break }
	:: atomic { crashed = true; break }
	od
}

#define decided(p) (state[p] == committed || state[p] == aborted)
#define me    (_pid - 1)
#define other (2 - _pid)

active [2] proctype Participant() {
	if
	:: state[me] = prepared
	:: state[me] = aborted
	fi;
	if
	:: state[me] == aborted
	:: atomic { state[me] == prepared && told[me] -> state[me] = decision }
	:: atomic { state[me] == prepared && decided(other) -> state[me] = state[other] }
	fi
}

#define some(s) (state[0] == s || state[1] == s)

ltl agreement                 { [] !(some(committed) && some(aborted)) }
ltl termination_without_crash { <> (crashed || decided(0) && decided(1)) }
ltl termination               { <> (decided(0) && decided(1)) }
