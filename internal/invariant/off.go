//go:build !kvd_invariants

package invariant

// Enabled is true when the checks are built in.
const Enabled = false
