package mutants

// replicaBugs are in replication: terms, syncs, snapshots and membership.
func replicaBugs() []mutant {
	return []mutant{{
		"no-leader-confirmation", "replica/confirm.go",
		"if !hasMajority {", "if !hasMajority && false {",
		[]catcher{script("rules/a-replaced-leader-serves-no-stale-read")},
	}, {
		"no-term-check-on-entries", "replica/fsm.go",
		"e.Term == Term(log.Term)", "true",
		[]catcher{test("replica", "TestAnEntryAppendedInAnotherTermIsSkipped")},
	}, {
		"no-sync-of-the-log", "replica/disk.go",
		"d.engines.Log.ApplyNoSyncWait(b, pebble.Sync)", "d.engines.Log.Apply(b, pebble.NoSync)",
		[]catcher{test("test/faults", "TestPowerFailsRightAfterTheReply")},
	}, {
		"commit-before-the-leaders-sync", "replica/transport.go",
		"in.replica.store.awaitSync(in.ctx)", "error(nil)",
		[]catcher{test("replica", "TestALeaderReplicatesDuringItsOwnSync")},
	}, {
		"pins-checked-too-early", "replica/fsm.go",
		" || f.spanOwner != nil && f.spanOwner.Pins()", "",
		[]catcher{test("replica", "TestASnapshotNeverCoversAnEntryThatPinsTheLog")},
	}, {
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
	}, {
		"raft-ignores-runs", "replica/runs.go",
		"!h.accepts(from, r.From) || r.From != 0 && r.To != h.config.Run", "false",
		[]catcher{test("test/faults", "TestAPeerRefusesARunThatItHasNotAccepted")},
	}, {
		"bolt-checksums-ignored", "internal/storage/boltdb.go",
		"binary.BigEndian.Uint32(value) == db.checksum(index, record)", "true",
		[]catcher{test("internal/storage", "TestHarmToABoltFileIsDamage")},
	}, {
		"bolt-progress-not-marked", "internal/storage/mark.go",
		"e.bolt.addProgress(b)", "error(nil)",
		[]catcher{test("internal/storage", "TestHarmToABoltFileIsDamage")},
	}, {
		"bolt-stall-ignored", "replica/instance.go",
		"r.host.stalled.Load() || r.stalled.Load()", "r.host.stalled.Load()",
		[]catcher{test("replica", "TestAStalledBoltFileLosesTheLeadWhileOtherFilesAreWritten")},
	}, {
		"bolt-keeps-a-dropped-log", "replica/boltstore.go",
		"err := s.finishDroppingLocked(); err != nil", "false",
		[]catcher{test("replica", "TestBoltFinishesDroppingALogAfterACrash")},
	}}
}

// furtherEdits are made, in other files, along with the mutant of that name.
func furtherEdits() map[string][]mutant {
	return map[string][]mutant{
		// Two other rules would make up for the bug. One catches the replayed merge. The
		// other delays the snapshot until the leader has all but caught up.
		"snapshot-older-than-placement": {
			{file: "shard/reshape.go", old: "m.since > d.Generation", new: "false"},
			{file: "replica/membership.go", old: "len(args.Entries) == 0 || committed()", new: "true"},
		},
		// The check moves here, where an entry can be applied after it.
		"pins-checked-too-early": {{
			file: "replica/replica.go",
			old:  "r.snapshotting.CompareAndSwap(false, true)",
			new:  "(r.spanOwner == nil || !r.spanOwner.Pins()) && r.snapshotting.CompareAndSwap(false, true)",
		}},
	}
}
