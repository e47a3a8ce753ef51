// Package invariant stops a test at the step that breaks a rule, and not at the
// wrong answer that may follow much later.
//
// The checks are built in only with the tag kvd_invariants, which the Makefile gives
// to every test. Each package keeps its own in invariants.go, in functions that begin
// by asking Enabled, so a release pays nothing for them. The tag is not plain
// "invariants", because that would also turn on Pebble's much slower checks.
package invariant

import "fmt"

// Check panics unless holds is true. The message says what happened instead.
func Check(holds bool, format string, args ...any) {
	if !holds {
		panic("broken invariant: " + fmt.Sprintf(format, args...))
	}
}
