package mutants

// shardBugs are in a shard: its locks, its records and its changes of shape.
func shardBugs() []mutant {
	return []mutant{{
		"stale-cache", "shard/locking.go",
		"l.cache.committed(h.intent)", "",
		[]catcher{simulation()},
	}, {
		"no-range-locks", "shard/reads.go",
		"if err := l.acquireLocked(ctx, h, lock); err != nil {", "if lock.Key == nil { continue }; if err := l.acquireLocked(ctx, h, lock); err != nil {",
		[]catcher{script("hermitage/g2-anti-dependency-cycle"), simulation()},
	}, {
		"reads-ignore-seals", "shard/internal/locks/holder.go",
		"committing := h.Phase == Sealed || h.Phase == Pinned", "committing := h.Phase == Pinned",
		[]catcher{script("locks/single-key-read-waits-for-a-sealed-key")},
	}, {
		"prepared-locks-not-rebuilt", "shard/recovery.go",
		"if !l.locks.Acquire(&h.Holder, w.Lock()) {", "if _ = w; false {",
		[]catcher{script("recovery/participant-crashes-after-voting")},
	}, {
		"lock-token-not-checked", "shard/locking.go",
		"if !ref.Token.IsZero() {", "if false {",
		[]catcher{script("rules/a-lock-taken-again-is-not-a-lock-kept")},
	}, {
		"recorded-outcome-ignored", "shard/machine.go",
		"m.applyIntent(b, in, first)", "m.applyIntent(b, in, first || true)",
		[]catcher{script("rules/a-commit-is-applied-once")},
	}, {
		"page-set-twice", "internal/storage/pending/pending.go",
		"if p.key == nil {", "if p.key == nil || len(p.records) > 0 && slices.Equal(p.key, keyOf(s.group, p.records[len(p.records)-1].Txn())) {",
		[]catcher{test("internal/storage/pending", "TestReplicasStoreTheSamePages")},
	}, {
		"pieces-leave-no-record", "shard/pieces.go",
		"append([]command{finishCommand(in.ID, txn.Abort)}, c.commitCommands(in.ID, nil)...)", "[]command{finishCommand(in.ID, txn.Abort)}",
		[]catcher{test("test/layout", "TestOtherKeysAreServedDuringALargeCommit")},
	}, {
		"release-overtakes-a-request", "shard/locking.go",
		"l.ended.Add(ref.Age.ID, true)", "",
		[]catcher{test("test/faults", "TestARequestThatItsReleaseOvertookTakesNoLock")},
	}, {
		"bundle-waits-for-a-lock", "shard/bundles.go",
		"bundled.View.noWait = true", "",
		[]catcher{test("test/faults", "TestAWaitForALockHoldsUpNoBundle")},
	}, {
		"forgotten-called-aborted", "internal/storage/outcomes/table.go",
		"Verdict: txn.Forgotten}, false", "Verdict: txn.Abort}, false",
		[]catcher{script("rules/forgetting-has-a-floor")},
	}, {
		"staged-condition-dropped", "shard/holder.go",
		"h.unmet = cmp.Or(h.unmet, unmet)", "",
		[]catcher{script("conditions/a-staged-condition-counts")},
	}, {
		"validation-without-locks", "shard/locking.go",
		"if !l.tryAcquireLocked(h, w.Lock()) {", "if w.Op.Changes() && !l.tryAcquireLocked(h, w.Lock()) {",
		[]catcher{script("optimistic/commits-do-not-pass-each-other"), search(`write-skew: |G2[a-z-]*: `)},
	}, {
		"validation-past-the-horizon", "shard/evaluate.go",
		"since < txn.Timestamp(l.machine.horizon.Load())", "false",
		[]catcher{script("optimistic/no-validation-past-the-horizon")},
	}, {
		"forgotten-called-not-voted", "shard/doubt.go",
		"outcome.Verdict == txn.Abort)", "outcome.Verdict >= txn.Abort)",
		[]catcher{script("termination/forgetting-is-not-a-no")},
	}, {
		"commit-leaves-no-record", "shard/machine.go",
		"m.outcomes.Overrule(d.ID, txn.Outcome{Verdict: txn.Commit, Timestamp: in.Timestamp})", "",
		[]catcher{script("termination/a-peer-knows-the-decision")},
	}, {
		"refusal-keeps-the-locks", "shard/doubt.go",
		"l.drop(q.ID, no)", "",
		[]catcher{script("termination/a-refusal-is-final")},
	}, {
		"forgotten-believed-unconfirmed", "shard/doubt.go",
		"outcome.Verdict == txn.Forgotten", "false",
		[]catcher{test("test/layout", "TestADeposedLeaderDoesNotTakeForgottenForAborted")},
	}, {
		"split-cut-from-the-log", "shard/ownership.go",
		"m.service.config.Outruns(m.group, m.shape.Load().Generation)", "false",
		[]catcher{test("test/layout", "TestAnUnfinishedSplitOutlives")},
	}, {
		"split-reseeds-its-child", "shard/reshape.go",
		"applied > 0", "applied > 0 && false",
		[]catcher{test("shard", "TestAReplayedSplitDoesNotSeedAChildAgain")},
	}, {
		"absorb-without-its-data", "shard/reshape.go",
		"m.since > d.Generation", "false",
		[]catcher{test("test/layout", "TestANewcomerThatMeetsAnAbsorbIsRefilled")},
	}, {
		"split-drops-prepared-writes", "shard/reshape.go",
		"in.within(given.Keys)", "&intent{ID: in.ID}",
		[]catcher{test("test/layout", "TestACommitAcrossAChangeIsAtomic/^prepared$/^split$")},
	}, {
		"fences-stay-behind", "internal/storage/outcomes/handoff.go",
		"handoff.Fences = append(handoff.Fences, id)", "",
		[]catcher{test("test/layout", "TestAFenceFollowsItsKeys/^split$"), test("test/layout", "TestAFenceFollowsItsKeys/^merge$")},
	}, {
		"inherited-token-kept", "shard/handoff.go",
		"in.Token = txn.Token{}", "",
		[]catcher{test("test/layout", "TestAVoteOnTheRightIsNoYesForTheLeft")},
	}, {
		"late-reshape-proposed", "shard/reshape.go",
		"req.Generation <= l.shape.Generation", "req.Generation == 0",
		[]catcher{test("test/layout", "TestLateOrdersChangeNothing")},
	}}
}
