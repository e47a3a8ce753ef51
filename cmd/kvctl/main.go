// Command kvctl reads, writes and inspects a kvd cluster.
package main

import (
	"fmt"
	"os"

	"github.com/kvd-db/kvd/internal/cmdline"
	"github.com/kvd-db/kvd/internal/ctl"
)

func main() {
	root := rootCommand()
	err := cmdline.Execute(root, cmdline.ProtectNumbers(root, os.Args[1:]))
	if err != nil {
		fmt.Fprintln(os.Stderr, "kvctl:", ctl.Explain(err))
	}
	os.Exit(int(ctl.ExitCode(err)))
}
