//go:build !linux

package localcluster

import "syscall"

// childAttributes leave a node in its parent's process group, since on this system
// nothing else would end the node together with its parent.
func childAttributes() *syscall.SysProcAttr { return nil }
