// Package mutants shows that the tests can fail. It plants one bug at a time,
// through go test -overlay so that no file changes, and requires the tests that
// the bug names to catch it:
//
//	make mutants MUTANT=no-range-locks
//
// A plain go test only checks that each bug still fits the code.
//
// To add a bug, list it in the file for its part of kvd, such as shard_test.go. Give it
// a name, a file, a text that occurs exactly once in that file, the replacement, and the
// tests that must catch it. bugs_test.go has the ways to name those tests.
package mutants
