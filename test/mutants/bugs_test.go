package mutants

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
}

func script(name string) catcher {
	return catcher{"test/script", "TestScripts/" + name, `\.txt:\d+`}
}

func test(pkg, run string) catcher { return catcher{pkg, run, `_test\.go:\d+: \S`} }

// simulation runs the workloads under random faults. Its checkers know nothing
// of the bug, and judge only what clients saw.
func simulation() catcher { return catcher{"test/jepsen", "^TestSimulation$", `FAIL  .*\n`} }

func mutants() []mutant {
	return []mutant{{
		"no-leader-confirmation", "replica/confirm.go",
		"if len(l.voters) > 0 && !witnessed {", "if witnessed && false {",
		[]catcher{script("rules/a-replaced-leader-serves-no-stale-read")},
	}, {
		"no-term-check-on-entries", "replica/fsm.go",
		"e.Term == Term(log.Term)", "true",
		[]catcher{test("replica", "TestAnEntryAppendedInAnotherTermIsSkipped")},
	}, {
		"no-sync-of-the-log", "replica/disk.go",
		"d.db.ApplyNoSyncWait(b, pebble.Sync)", "d.db.Apply(b, pebble.NoSync)",
		[]catcher{test("test/faults", "TestPowerFailsRightAfterTheReply")},
	}, {
		"commit-before-the-leaders-sync", "replica/transport.go",
		"err = in.replica.store.awaitSync(in.ctx)", "",
		[]catcher{test("replica", "TestALeaderReplicatesDuringItsOwnSync")},
	}, {
		"stale-cache", "shard/participant.go",
		"l.cache.committed(h.intent)", "",
		[]catcher{simulation()},
	}, {
		"no-range-locks", "shard/reads.go",
		"if err := l.acquire(ctx, h, lock); err != nil {", "if lock.Key == nil { continue }; if err := l.acquire(ctx, h, lock); err != nil {",
		[]catcher{script("hermitage/g2-anti-dependency-cycle"), simulation()},
	}, {
		"reads-ignore-seals", "txn/locks.go",
		"(h.Phase == Sealed || h.Phase == Pinned) && (at", "h.Phase == Pinned && (at",
		[]catcher{script("locks/single-key-read-waits-for-a-sealed-key")},
	}, {
		"prepared-locks-not-rebuilt", "shard/recovery.go",
		"if !l.locks.Acquire(&h.Holder, w.Lock()) {", "if _ = w; false {",
		[]catcher{script("recovery/participant-crashes-after-voting")},
	}, {
		"abort-answered-before-logged", "coordinator/recovery.go",
		"return l.fence(ctx, &Question{", `return func(ctx context.Context, q *Question) (*txn.Outcome, error) {
			if _, record, err := l.machine.db.Get(l.machine.pendingKey(q.ID)); err == nil && record.Close() == nil {
				return l.fence(ctx, q)
			}
			l.hit(failpoint.CoordinatorBeforePresume, q.ID)
			l.hit(failpoint.CoordinatorAfterPresume, q.ID)
			return &txn.Outcome{Verdict: txn.Abort, Reason: q.Reason}, nil
		}(ctx, &Question{`,
		[]catcher{script("recovery/presumed-abort-is-logged-before-it-is-answered")},
	}, {
		"blind-retry", "internal/client/txn.go",
		"\t\treturn t.settle(ctx)\n", "\t\treturn 0, txn.Aborted.Errorf(\"no reply\")\n",
		[]catcher{simulation()},
	}, {
		"lock-token-not-checked", "shard/leader.go",
		"if !c.Token.IsZero() {\n\t\treturn l.find(", "if false {\n\t\treturn l.find(",
		[]catcher{script("rules/a-lock-taken-again-is-not-a-lock-kept")},
	}, {
		"recorded-outcome-ignored", "shard/machine.go",
		"m.settle(b, in, first)", "m.settle(b, in, first || true)",
		[]catcher{script("rules/a-commit-is-applied-once")},
	}, {
		"decisions-not-resent", "coordinator/recovery.go",
		"l.finish(*d)", "",
		[]catcher{test("test/matrix", "TestMatrix/new-coordinator/.*[fF]inish")},
	}, {
		"forgotten-called-aborted", "internal/ledger/ledger.go",
		"Verdict: txn.Forgotten", "Verdict: txn.Abort",
		[]catcher{script("rules/forgetting-has-a-floor")},
	}}
}
