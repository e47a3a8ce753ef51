//go:build !linux

package slack

// Widen does nothing on this system.
func Widen() {}
