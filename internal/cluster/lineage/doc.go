// Package lineage keeps a copied or rewound data directory out of Raft.
//
// Raft is safe only if a member never forgets what it has stored, and runs in one
// place. A directory that was put back from a disk image breaks the first rule, and
// a copy that is started beside its original breaks the second. Neither can tell
// that from its own files. So the other nodes remember for it.
//
// Each start of a node is a run, with a random id. While the node writes its log,
// its mark rises about once a second. A run and a mark are a position:
//
//	run 1          run 2              run 3
//	1 ── 2 ── 3 ── 4 ── 5 ── 6 ── 7 ── 8 ── 9      the directory's own past
//	                    │         ▲
//	          an image  │         └── a peer remembers (run 2, mark 7)
//	                    └── 6 ── 7                 the image, started as a new run
//
// A node announces its position to every peer, and each peer stores the latest.
//
//  1. A node announces a new run only to a peer that remembers a position in this
//     directory's own past. If a peer remembers any other, the node fails as damaged.
//  2. A peer accepts a new run only in place of the position that the node has
//     checked, so of two copies at most one gets through.
//  3. Raft messages name the runs at both their ends. A node refuses one unless it
//     has accepted the sender's run, and the sender has accepted its own.
//
// What no reachable peer has seen stays undetectable: the manual lists those cases.
//
// past.go is this directory's own past, memory.go is what it remembers of its peers, and
// tracker.go announces and checks. The tests of whole clusters are in
// test/faults/copies_test.go.
package lineage

//go:generate msgp -file messages.go -o codec_generated.go -io=false -tests=false -unexported
