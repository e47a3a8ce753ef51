// Command kvctl reads, writes and inspects a kvd cluster.
package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/kvd-db/kvd/internal/cmdline"
	"github.com/kvd-db/kvd/internal/ctl"
	"github.com/kvd-db/kvd/internal/shell"
)

func main() {
	root := rootCommand(nil)
	root.Version = cmdline.Version()
	cmdline.OfferCompletion(root)
	err := cmdline.Execute(root, cmdline.ProtectNumbers(root, os.Args[1:]))
	if _, reported := errors.AsType[shell.ReportedError](err); err != nil && !reported {
		fmt.Fprintln(os.Stderr, "kvctl:", ctl.Explain(err))
	}
	os.Exit(int(ctl.ExitCode(err)))
}
