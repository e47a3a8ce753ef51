//go:build !linux

package daemon

func slackenTimers() {}
