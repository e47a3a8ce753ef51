package mutants

// gatewayBugs are in the gateway and the client.
func gatewayBugs() []mutant {
	return []mutant{{
		"blind-retry", "internal/client/commit.go",
		"at, err := t.resolve(ctx)", `at, err := txn.Timestamp(0), error(txn.Aborted.Errorf("no reply"))`,
		[]catcher{simulation()},
	}, {
		"condition-believed-unchecked", "internal/gateway/transaction.go",
		"lost := t.validate(ctx)", "lost := error(nil)",
		[]catcher{script("conditions/a-failed-condition-is-a-read-too")},
	}, {
		"condition-ignores-range-delete", "internal/gateway/buffer.go",
		"before.last == nil && w.Conditional() && c.deleted.Contains(w.Key)", "false",
		[]catcher{script("conditions/conditions-see-earlier-writes")},
	}, {
		"undone-part-kept", "internal/gateway/savepoints.go",
		"b.contents = s.clone()", "",
		[]catcher{script("savepoints/an-inner-part-is-undone-alone"), test("test/property", "TestAgainstAMap"), simulation()},
	}, {
		"ranges-not-validated", "internal/gateway/optimistic.go",
		"t.reads.addRange(reply.Page.Covered)", "nil",
		[]catcher{script("optimistic/phantoms"), simulation()},
	}}
}
