// Package mutants shows that the tests can fail. It plants one bug at a time,
// through go test -overlay so that no file changes, and requires the tests that
// the bug names to catch it:
//
//	go test ./test/mutants -v -plant -run TestCaught/no-range-locks
//
// Without -plant it only checks that each bug still fits the code.
package mutants
