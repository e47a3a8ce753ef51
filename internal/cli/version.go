package cli

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"
)

// Version describes this build, from what the go command recorded in it: the
// tag or commit of the source, the toolchain and the platform.
func Version() string {
	version := ""
	if info, ok := debug.ReadBuildInfo(); ok {
		version = info.Main.Version
	}
	return fmt.Sprintf("%s (%s %s/%s)", cmp.Or(version, "(devel)"), runtime.Version(), runtime.GOOS, runtime.GOARCH)
}
