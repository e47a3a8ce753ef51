package mutants

// coordinatorBugs are in the coordinator.
func coordinatorBugs() []mutant {
	return []mutant{{
		"abort-answered-before-logged", "coordinator/recovery.go",
		"return l.fence(ctx, &OutcomeRequest{", `return func(ctx context.Context, q *OutcomeRequest) (*txn.Outcome, error) {
			logged := false
			_ = l.machine.eachPending(func(d *decision) error { logged = logged || d.ID == q.ID; return nil })
			if logged {
				return l.fence(ctx, q)
			}
			l.hit(failpoint.CoordinatorBeforePresume, q.ID)
			l.hit(failpoint.CoordinatorAfterPresume, q.ID)
			return &txn.Outcome{Verdict: txn.Abort, Reason: q.Reason}, nil
		}(ctx, &OutcomeRequest{`,
		[]catcher{script("recovery/presumed-abort-is-logged-before-it-is-answered")},
	}, {
		"decisions-not-resent", "coordinator/recovery.go",
		"l.announce(d)", "",
		[]catcher{test("test/crash", "TestMatrix/new-coordinator/.*[fF]inish")},
	}, {
		"external-prepare-expires", "coordinator/machine.go",
		"if earlier := m.pending.Get(d.ID); earlier != nil {", "if earlier := m.pending.Get(d.ID); earlier != nil && !earlier.External {",
		[]catcher{script("external/survives-restarts-and-floors")},
	}, {
		"late-decision-forgotten-at-once", "coordinator/machine.go",
		"case d.External && m.outcomes.ExpiresAtNextStep(id):", "case false:",
		[]catcher{script("external/an-abort-after-a-long-hold")},
	}, {
		"prepare-commits", "coordinator/commit.go",
		"} else if req.External {", "} else if false {",
		[]catcher{script("external/only-the-caller-ends-it"), simulation()},
	}}
}
