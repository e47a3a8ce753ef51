//go:build !linux

package storage

// keepAccessTime does nothing, because only Linux has a way to ask for it.
func keepAccessTime(uintptr) {}
