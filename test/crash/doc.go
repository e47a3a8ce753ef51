// Package crash strikes a commit at every failpoint with every kind of fault.
//
// A route is a way through the protocol, and lists the points that it passes.
// Routes through recovery begin with a fault of their own. A cell is one route,
// one of its points and one fault, on a new cluster in virtual time:
//
//	go test ./test/crash -full -run 'Matrix/commit/coordinator.after-decide/partition'
package crash
