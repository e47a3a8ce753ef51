//go:build !linux

package netns

import (
	"errors"
	"os"
	"os/exec"
)

var errNotLinux = errors.New("network namespaces need Linux")

// Isolated fails on this system.
func Isolated(*exec.Cmd) error { return errNotLinux }

func newNamespace() (*os.File, error) { return nil, errNotLinux }
