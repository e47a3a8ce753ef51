//go:build unix

package node

import (
	"math"
	"syscall"
)

// descriptorLimit is how many files the process may open. Go has already raised
// that to the hard limit.
func descriptorLimit() int {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return math.MaxInt32
	}
	return int(min(limit.Cur, math.MaxInt32))
}
