package mutants

import "slices"

// mutant replaces the only occurrence of some text in a file.
type mutant struct {
	name     string
	file     string
	old, new string
	catchers []catcher
}

// catcher is some tests, which must pass without the mutant and fail with it.
type catcher struct {
	pkg, run string
	// says matches the line of the failure that is reported.
	says string
	// searches marks the random search, which tries one seed after another.
	searches bool
}

func script(name string) catcher {
	return catcher{pkg: "test/script", run: "TestScripts/" + name, says: `\.txt:\d+`}
}

func test(pkg, run string) catcher { return catcher{pkg: pkg, run: run, says: `_test\.go:\d+: \S`} }

// search runs the workloads in random worlds until one fails. Its faults and its
// checkers know nothing of the bug.
func search(says string) catcher {
	return catcher{pkg: "test/jepsen", run: "^TestSimulation$", says: says, searches: true}
}

// simulation is a search that any failed check or broken invariant ends.
func simulation() catcher { return search(`FAIL  |panic: `) }

func mutants() []mutant {
	return slices.Concat(gatewayBugs(), coordinatorBugs(), shardBugs(), replicaBugs(), nodeBugs())
}
