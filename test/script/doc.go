// Package script tests the protocol with the scripts in testdata, each on a
// simulated cluster of its own in virtual time. This runs one script:
//
//	go test ./test/script -run Scripts/hermitage/p4-lost-update
//
// To add a script, write its commands in a new file under testdata, and let -rewrite
// fill in the output. It does the same after a deliberate change. Read what it writes.
//
//	go test ./test/script -rewrite -run Scripts/rules/my-new-script
//
// A script is a series of blocks: commands, "----", the output, a blank line.
// A step that blocks prints "waiting", and its result comes at the end of the
// block in which it finishes. After the last block every fault is undone, and
// the cluster must fall quiet with equal replicas.
//
// There are five nodes, and the keys are split at "n". The leaders are n1 for
// shard1, n2 for shard2, n3 for the coordinator and n4 for the catalog. Clients
// use n5, so every protocol message crosses the network. The scripts under
// hermitage run a second time with all keys on one shard. Crashing n3 and n5
// takes the majority from the coordinator, and from no other group.
//
// A line that starts with an actor is a step of it. Actors begin when first
// named, so the actor that is named first is the oldest.
//
//	t1  a transaction     get KEY... [for-update] | scan [FROM TO] | count
//	                      put KEY VALUE | del KEY | add KEY DELTA, each with
//	                        [if-absent] [if-exists] [if-value=V] [min=N]
//	                      delrange FROM TO | fill PREFIX (three large values)
//	                      savepoint NAME | rollback-to NAME | release NAME
//	                      commit | rollback | prepare
//	o1  an optimistic one the same steps
//	u1  a call of Update  the same steps, and fail: its function returns an error
//	s1  a snapshot        get | scan | count | close
//	r1  single calls      get KEY | resolve t1 | prepared
//	                      commit-prepared t1 | abort-prepared t1
//
// Any step takes within=DURATION. A first step, which may be a bare "begin",
// takes via=n1,n2 and, for a snapshot, at=t1 or at=future. Other commands:
//
//	cluster history=D max-hold=D keep-outcomes=D      only as the first line
//	set KEY=VALUE... | show | order ACTOR...          write; read all; sort by timestamp
//	load | disk versions|staged|outcomes|pending      unfinished work; records on n3
//	pause POINT [GROUP] | resume POINT | crash-at POINT [GROUP]
//	crash|start|start-alone|wipe|strand NODE... | heal | depose GROUP | sleep D
//	record|drop|drop-reply|hold MESSAGE [GROUP] [times=N]
//	release MESSAGE | replay MESSAGE
package script
