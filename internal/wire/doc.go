// Package wire is the protocol between the Go client and a node's gateway: its
// methods and their messages. Package rpc carries them.
//
// A transaction is a series of requests that each contain a Step. Writes are not
// sent by themselves, but travel in the Step of the next request:
//
//	client                                   gateway
//	  │ ── Hello ───────────────────────────► │ names its cluster, and the time
//	  │ ── Get     Step{ID, Since} ─────────► │ opens the transaction, and reads
//	  │ ── KeepAlive, once a second ────────► │ renews its Lease
//	  │ ── Commit  Step{ID, Writes} ────────► │ buffers the writes, and commits
//	  │ ── Resolve, if no answer came ──────► │ finds the outcome
//
// A caller that cannot keep a transaction alive, such as kvctl, opens it with Begin
// instead, and may send each later step to any node.
//
// Clients outlive upgrades, so methods and fields are only ever added. A method's
// number, a field's msg tag and an enum's values never change. A receiver skips the
// fields that it does not know, so the zero value of a new field must mean the
// earlier behaviour. After changing a message, run go generate.
//
// Read methods.go first, and then transactions.go. cluster.go, activity.go and
// layout.go have the messages for operators.
//
// fuzz_test.go tests the decoders. The methods are tested through their callers, in
// internal/client and kv.
package wire

//go:generate msgp -file . -o codec_generated.go -io=false -tests=false
