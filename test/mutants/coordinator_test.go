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
		"held-record-expires", "coordinator/machine.go",
		"if earlier := m.pending.Get(d.ID); earlier != nil {", "if earlier := m.pending.Get(d.ID); earlier != nil && !earlier.External {",
		[]catcher{script("outside/survives-restarts-and-floors")},
	}, {
		"long-hold-forgotten-at-once", "coordinator/machine.go",
		"case d.External && m.outcomes.ExpiresAtNextStep(id):", "case false:",
		[]catcher{script("outside/an-abort-after-a-long-hold")},
	}, {
		"prepare-commits", "coordinator/commit.go",
		"} else if req.Hold {", "} else if false {",
		[]catcher{script("outside/only-the-caller-ends-it"), simulation()},
	}}
}
