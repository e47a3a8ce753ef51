//go:build !linux

package localcluster

import "syscall"

// childAttributes leave the node in its owner's process group, since nothing
// else would end it together with its owner.
func childAttributes() *syscall.SysProcAttr { return nil }
