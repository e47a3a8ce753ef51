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
	return slices.Concat(commitBugs(), featureBugs(), doubtBugs(), layoutBugs(), replicationBugs(), repairBugs())
}

func commitBugs() []mutant {
	return []mutant{{
		"no-leader-confirmation", "replica/confirm.go",
		"if len(voters) > 0 && !witnessed {", "if witnessed && false {",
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
			logged := false
			_ = l.machine.eachPending(func(d *decision) error { logged = logged || d.ID == q.ID; return nil })
			if logged {
				return l.fence(ctx, q)
			}
			l.hit(failpoint.CoordinatorBeforePresume, q.ID)
			l.hit(failpoint.CoordinatorAfterPresume, q.ID)
			return &txn.Outcome{Verdict: txn.Abort, Reason: q.Reason}, nil
		}(ctx, &Question{`,
		[]catcher{script("recovery/presumed-abort-is-logged-before-it-is-answered")},
	}, {
		"blind-retry", "internal/client/commit.go",
		"result.Timestamp, err = t.settle(ctx);", `err = txn.Aborted.Errorf("no reply");`,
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
		"l.announce(d)", "",
		[]catcher{test("test/matrix", "TestMatrix/new-coordinator/.*[fF]inish")},
	}, {
		"page-set-twice", "internal/pending/pending.go",
		"p.changed = false; p.key != nil {", "p.changed = false; p.key != nil && (len(p.records) == 0 || !slices.Equal(p.key, keyOf(s.group, p.records[len(p.records)-1].Txn()))) {",
		[]catcher{test("internal/pending", "TestReplicasStoreTheSamePages")},
	}, {
		"pieces-leave-no-record", "shard/pieces.go",
		"append([]command{finishCommand(in.ID, txn.Abort)}, c.committing(in.ID, nil)...)", "[]command{finishCommand(in.ID, txn.Abort)}",
		[]catcher{test("test/layout", "TestOtherKeysAreServedDuringALargeCommit")},
	}, {
		"release-overtakes-a-request", "shard/leader.go",
		"l.over.Add(c.Age.ID, true)", "",
		[]catcher{test("test/faults", "TestARequestThatItsReleaseOvertookTakesNoLock")},
	}, {
		"bundle-waits-for-a-lock", "shard/bundles.go",
		"hasty.View.hasty = true", "",
		[]catcher{test("test/faults", "TestAWaitForALockHoldsUpNoBundle")},
	}, {
		"forgotten-called-aborted", "internal/ledger/ledger.go",
		"Verdict: txn.Forgotten", "Verdict: txn.Abort",
		[]catcher{script("rules/forgetting-has-a-floor")},
	}}
}

// featureBugs are in conditions, savepoints and optimistic transactions.
func featureBugs() []mutant {
	return []mutant{{
		"condition-believed-unchecked", "internal/gateway/transaction.go",
		"err = cmp.Or(t.validate(ctx), err)", "err = cmp.Or(err)",
		[]catcher{script("conditions/a-failed-condition-is-a-read-too")},
	}, {
		"staged-condition-dropped", "shard/seal.go",
		"h.staged+1, cmp.Or(h.unmet, e.unmet)", "h.staged+1, nil",
		[]catcher{script("conditions/a-staged-condition-counts")},
	}, {
		"condition-ignores-range-delete", "internal/gateway/buffer.go",
		"before.last == nil && w.Conditional() && c.deleted.Contains(w.Key)", "false",
		[]catcher{script("conditions/conditions-see-earlier-writes")},
	}, {
		"undone-part-kept", "internal/gateway/savepoints.go",
		"b.contents = s.clone()", "",
		[]catcher{script("savepoints/an-inner-part-is-undone-alone"), test("test/model", "TestAgainstAMap"), simulation()},
	}, {
		"validation-without-locks", "shard/seal.go",
		"if !l.try(h, w.Lock()) {", "if w.Op.Changes() && !l.try(h, w.Lock()) {",
		[]catcher{script("optimistic/commits-do-not-pass-each-other"), search(`write-skew: |G2[a-z-]*: `)},
	}, {
		"ranges-not-validated", "internal/gateway/optimistic.go",
		"t.reads.addRange(reply.Page.Covered)", "nil",
		[]catcher{script("optimistic/phantoms"), simulation()},
	}, {
		"validation-past-the-horizon", "shard/evaluate.go",
		"since < txn.Timestamp(l.machine.horizon.Load())", "false",
		[]catcher{script("optimistic/no-validation-past-the-horizon")},
	}}
}

// doubtBugs are in cooperative termination and the outside prepare.
func doubtBugs() []mutant {
	return []mutant{{
		"forgotten-called-not-voted", "shard/doubt.go",
		"outcome.Verdict == txn.Abort)", "outcome.Verdict >= txn.Abort)",
		[]catcher{script("termination/forgetting-is-not-a-no")},
	}, {
		"commit-leaves-no-record", "shard/machine.go",
		"m.ledger.Overrule(d.ID, txn.Outcome{Verdict: txn.Commit, Timestamp: in.Timestamp})", "",
		[]catcher{script("termination/a-peer-knows-the-decision")},
	}, {
		"refusal-keeps-the-locks", "shard/doubt.go",
		"l.drop(q.ID, no)", "",
		[]catcher{script("termination/a-refusal-is-final")},
	}, {
		"forgotten-believed-unconfirmed", "shard/doubt.go",
		"outcome.Verdict == txn.Forgotten && l.lead.Confirm(l.lead.Context()) != nil", "false",
		[]catcher{test("test/layout", "TestADeposedLeaderDoesNotTakeForgottenForAborted")},
	}, {
		"held-record-expires", "coordinator/machine.go",
		"if earlier := m.pending.Get(d.ID); earlier != nil {", "if earlier := m.pending.Get(d.ID); earlier != nil && !earlier.Outside {",
		[]catcher{script("outside/survives-restarts-and-floors")},
	}, {
		"long-hold-forgotten-at-once", "coordinator/machine.go",
		"case d.Outside && m.ledger.Doomed(id):", "case false:",
		[]catcher{script("outside/an-abort-after-a-long-hold")},
	}, {
		"prepare-commits", "coordinator/commit.go",
		"} else if req.Hold {", "} else if false {",
		[]catcher{script("outside/only-the-caller-ends-it"), simulation()},
	}}
}

// layoutBugs are in splits and merges.
func layoutBugs() []mutant {
	return []mutant{{
		"split-cut-from-the-log", "shard/territory.go",
		"m.service.config.Outruns(m.group, m.shape.Load().Generation)", "false",
		[]catcher{test("test/layout", "TestAnUnfinishedSplitOutlives")},
	}, {
		"pins-checked-too-early", "replica/fsm.go",
		" || f.tenant != nil && f.tenant.Pins()", "",
		[]catcher{test("replica", "TestASnapshotNeverCoversAnEntryThatPinsTheLog")},
	}, {
		"split-reseeds-its-child", "shard/reshape.go",
		"applied > 0", "applied > 0 && false",
		[]catcher{test("test/layout", "TestAReplayedSplitLeavesAnExistingChildAlone")},
	}, {
		"child-starts-before-its-split", "internal/node/tenants.go",
		"generation >= child.Born", "generation >= 0",
		[]catcher{test("test/layout", "TestAChildDoesNotStartBlankBeforeItsSplit")},
	}, {
		"absorb-without-its-data", "shard/reshape.go",
		"m.since > d.Generation", "false",
		[]catcher{test("test/layout", "TestANewcomerThatMeetsAnAbsorbIsRefilled")},
	}, {
		"split-drops-prepared-writes", "shard/reshape.go",
		"in.within(given.Keys)", "&intent{ID: in.ID}",
		[]catcher{test("test/layout", "TestACommitAcrossAChangeIsAtomic/^prepared$/^split$")},
	}, {
		"fences-stay-behind", "internal/ledger/legacy.go",
		"legacy.Fences = append(legacy.Fences, id)", "",
		[]catcher{test("test/layout", "TestAFenceFollowsItsKeys/^split$"), test("test/layout", "TestAFenceFollowsItsKeys/^merge$")},
	}, {
		"inherited-token-kept", "shard/reshape.go",
		"in.Token = txn.Token{}", "",
		[]catcher{test("test/layout", "TestAVoteOnTheRightIsNoYesForTheLeft")},
	}, {
		// Generation zero must still do nothing: it is how the steward reads a descriptor.
		"late-reshape-proposed", "shard/reshape.go",
		"req.Generation <= l.shape.Generation", "req.Generation == 0",
		[]catcher{test("test/layout", "TestLateOrdersChangeNothing")},
	}}
}

// replicationBugs are in moves.
func replicationBugs() []mutant {
	return []mutant{{
		"snapshot-older-than-placement", "replica/snapshotsend.go",
		"order >= member.Since", "order >= 0",
		[]catcher{search(`replicas of .* differ|missing-row: |REPLICAS DIFFER`)},
	}, {
		"removal-sent-to-the-removed", "replica/transport.go",
		"in.removes(args.Entries, to)", "false",
		[]catcher{search(`a live majority did not commit`)},
	}, {
		"learner-not-held-back", "replica/membership.go",
		"len(args.Entries) == 0 || committed()", "true",
		[]catcher{test("replica", "TestALearnerNeverHasTheOnlyEntryOfATerm")},
	}}
}

// repairBugs are in the handling of directories that are damaged, copied or put back.
func repairBugs() []mutant {
	return []mutant{{
		"rejoin-without-a-leader", "internal/node/rejoining.go",
		"hosted && !led[g.ID]", "hosted && false",
		[]catcher{test("test/faults", "TestADamagedNodeRejoinsOnlyWhenEachGroupHasALeader")},
	}, {
		"unknown-run-believed", "internal/lineage/past.go",
		"return errOtherRun", "return nil",
		[]catcher{test("test/faults", "TestANodeThatIsPutBackDoesNotVote/^of-a-stopped-node$")},
	}, {
		"lost-marks-overlooked", "internal/lineage/past.go",
		"seen.Mark > reached", "false",
		[]catcher{test("test/faults", "TestANodeThatIsPutBackDoesNotVote/^of-a-running-node$")},
	}, {
		"run-replaced-unchecked", "internal/lineage/memory.go",
		" && known == a.Checked", "",
		[]catcher{test("test/faults", "TestANodeThatIsPutBackDoesNotVote/^of-a-running-node$/^the-image-starts-first$")},
	}, {
		"run-announced-before-asking", "internal/node/member.go",
		"if m.stored == 0 {", "if true {",
		[]catcher{test("test/faults", "TestAStaleCopyDoesNotDisplaceTheNode")},
	}, {
		"raft-ignores-runs", "replica/runs.go",
		"!h.accepts(from, r.From) || r.From != 0 && r.To != h.config.Run", "false",
		[]catcher{test("test/faults", "TestAPeerRefusesARunThatItHasNotAccepted")},
	}}
}

// secondEdits are made, in another file, along with the mutant of that name.
func secondEdits() map[string]mutant {
	return map[string]mutant{
		// This check would make up for the bug.
		"snapshot-older-than-placement": {file: "shard/reshape.go", old: "m.since > d.Generation", new: "false"},
		// The check moves here, where an entry can be applied after it.
		"pins-checked-too-early": {
			file: "replica/replica.go",
			old:  "r.snapshotting.CompareAndSwap(false, true)",
			new:  "(r.tenant == nil || !r.tenant.Pins()) && r.snapshotting.CompareAndSwap(false, true)",
		},
	}
}
