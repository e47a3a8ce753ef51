package slack

import (
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	defaultSlackNanos = 50_000
	slackNanos        = 500_000
)

// Widen sets the slack of every thread, unless the operator has set one. With
// cgo it has nothing to do: see slack_cgo_linux.go.
func Widen() {
	if slack, err := unix.PrctlRetInt(unix.PR_GET_TIMERSLACK, 0, 0, 0, 0); err == nil && slack == defaultSlackNanos {
		_, _, _ = syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, slackNanos, 0) // only speed depends on it
	}
}
