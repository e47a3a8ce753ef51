package netns

import (
	"os"
	"os/exec"
	"runtime"
	"syscall"
)

// Isolated makes cmd start in a new network namespace, and be told to stop if
// this process dies.
func Isolated(cmd *exec.Cmd) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGTERM}
	return nil
}

// newNamespace returns a handle that keeps a new network namespace alive.
func newNamespace() (space *os.File, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		// The thread stays locked, so that nothing else ever runs in the namespace.
		runtime.LockOSThread()
		if err = syscall.Unshare(syscall.CLONE_NEWNET); err == nil {
			space, err = os.Open("/proc/thread-self/ns/net")
		}
	}()
	<-done
	return space, err
}
