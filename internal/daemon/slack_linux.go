package daemon

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// A node is always in some system call, which keeps the Go runtime's monitor
// thread waking every 20 µs plus the kernel's timer slack. That is about a
// twentieth of a busy node's work. A node's own timers count in
// milliseconds, so it can afford more slack than Linux gives by default.
const (
	defaultSlackNanos = 50_000
	slackNanos        = 500_000
)

// slackenTimers leaves alone a slack that the operator has set. With cgo it
// has nothing to do: see slack_cgo_linux.go.
func slackenTimers() {
	if slack, err := unix.PrctlRetInt(unix.PR_GET_TIMERSLACK, 0, 0, 0, 0); err == nil && slack == defaultSlackNanos {
		_, _, _ = syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, slackNanos, 0) // only speed depends on it
	}
}
