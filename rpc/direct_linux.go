package rpc

import (
	"io"
	"net"
	"syscall"
	"unsafe"

	"github.com/kvd-db/kvd/internal/race"
)

// directConn reads and writes without telling Go's scheduler, which is sound
// because the socket never blocks. A write often lasts long enough for the
// scheduler to take it for blocked, and to wake another thread in its place.
type directConn struct {
	net.Conn
	raw syscall.RawConn
}

func direct(conn net.Conn) net.Conn {
	// The race detector learns from package syscall that a read follows a write.
	if tcp, ok := conn.(*net.TCPConn); ok && !race.Enabled {
		if raw, err := tcp.SyscallConn(); err == nil {
			return &directConn{conn, raw}
		}
	}
	return conn
}

// transfer makes a read or write system call, and repeats it if a signal interrupts it.
func transfer(call, fd uintptr, b []byte) (int, syscall.Errno) {
	for {
		n, _, errno := syscall.RawSyscall(call, fd, uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)))
		if errno == 0 {
			return int(n), 0
		}
		if errno != syscall.EINTR {
			return 0, errno
		}
	}
}

func (c *directConn) Read(b []byte) (n int, err error) {
	if len(b) == 0 {
		return 0, nil
	}
	var errno syscall.Errno
	err = c.raw.Read(func(fd uintptr) (done bool) {
		n, errno = transfer(syscall.SYS_READ, fd, b)
		return errno != syscall.EAGAIN
	})
	if err == nil && errno != 0 {
		err = errno
	} else if err == nil && n == 0 {
		err = io.EOF
	}
	return n, err
}

func (c *directConn) Write(b []byte) (n int, err error) {
	var errno syscall.Errno
	err = c.raw.Write(func(fd uintptr) (done bool) {
		errno = 0
		for errno == 0 && n < len(b) {
			var sent int
			sent, errno = transfer(syscall.SYS_WRITE, fd, b[n:])
			n += sent
		}
		return errno != syscall.EAGAIN
	})
	if err == nil && errno != 0 {
		err = errno
	}
	return n, err
}
