package localcluster

import "syscall"

// childAttributes put a node in a process group of its own, so that a terminal's
// Ctrl-C reaches only the parent, which decides how the node ends. They also kill
// the node if the parent dies.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
