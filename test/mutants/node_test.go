package mutants

// nodeBugs are in the handling of replicas, and of directories that are damaged, copied or put back.
func nodeBugs() []mutant {
	return []mutant{{
		"child-starts-before-its-split", "internal/node/replicas.go",
		"generation >= child.Born", "generation >= 0",
		[]catcher{test("test/layout", "TestAChildDoesNotStartBlankBeforeItsSplit")},
	}, {
		"rejoin-without-a-leader", "internal/node/rejoining.go",
		"g.HostedOn(node) && !led[g.ID]", "g.HostedOn(node) && false",
		[]catcher{test("test/faults", "TestADamagedNodeRejoinsOnlyWhenEachGroupHasALeader")},
	}, {
		"unknown-run-believed", "internal/cluster/lineage/past.go",
		"return errOtherRun", "return nil",
		[]catcher{test("test/faults", "TestANodeThatIsPutBackDoesNotVote/^of-a-stopped-node$")},
	}, {
		"lost-marks-overlooked", "internal/cluster/lineage/past.go",
		"seen.Mark > reached", "false",
		[]catcher{test("test/faults", "TestANodeThatIsPutBackDoesNotVote/^of-a-running-node$")},
	}, {
		"run-replaced-unchecked", "internal/cluster/lineage/memory.go",
		" && known == a.Checked", "",
		[]catcher{test("test/faults", "TestANodeThatIsPutBackDoesNotVote/^of-a-running-node$/^the-image-starts-first$")},
	}, {
		"run-announced-before-asking", "internal/node/start.go",
		"if kind == laterRun {", "if false {",
		[]catcher{test("test/faults", "TestAStaleCopyDoesNotDisplaceTheNode")},
	}}
}
