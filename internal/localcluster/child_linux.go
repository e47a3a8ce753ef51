package localcluster

import "syscall"

// childAttributes keep a terminal's Ctrl-C from the node, so that its owner
// decides how it ends, and kill it if its owner dies.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
