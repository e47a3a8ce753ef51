package storage

import "golang.org/x/sys/unix"

// keepAccessTime keeps reads through a descriptor from moving the file's access time.
// The system allows that only to the file's owner, and the reads work without it.
func keepAccessTime(fd uintptr) { _, _ = unix.FcntlInt(fd, unix.F_SETFL, unix.O_NOATIME) }
