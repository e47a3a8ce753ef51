// Package health judges a cluster from its status: what is wrong, and what is
// being done about it.
//
//	                                       ┌─► kvctl's tables and JSON
//	wire.StatusReply ───── Of ──► Report ──┼─► the gRPC API's StatusResponse
//	what the nodes observed     what it    ├─► the dashboard
//	                            means      └─► the metrics
//
// Each conclusion is drawn here once. The forms on the right only copy fields from the
// Report into their own shapes, so they agree with each other.
//
// report.go makes the Report, notes.go and clocks.go put it into sentences, and
// replicas.go judges the hashes of a check. The tests are in status_test.go of
// cmd/kvctl/internal/ctl, where the sentences are printed.
package health
