// Package slack lets Linux fire the process's timers a little later.
//
// A node is always in some system call, which keeps the Go runtime's monitor
// thread waking every 20 µs plus the timer slack. At the default slack that is
// about a twentieth of a busy node's work. The price of a wider one is that the
// scheduler can take up to a millisecond to replace a thread that has blocked.
package slack
