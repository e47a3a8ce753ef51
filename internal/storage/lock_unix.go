//go:build unix

package storage

import (
	"os"

	"golang.org/x/sys/unix"
)

// lockShared takes the kind of lock that conflicts with Pebble's.
func lockShared(f *os.File) error {
	return unix.FcntlFlock(f.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_RDLCK})
}
