// Command kvctl reads, writes and inspects a kvd cluster.
package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/cmd/kvctl/internal/shell"
	"github.com/kvd-db/kvd/internal/cli"
)

func main() {
	root := rootCommand(nil)
	root.Version = cli.Version()
	cli.OfferCompletion(root)
	err := cli.Execute(root, cli.ProtectNumbers(root, os.Args[1:]))
	if _, reported := errors.AsType[shell.ReportedError](err); err != nil && !reported {
		fmt.Fprintln(os.Stderr, "kvctl:", ctl.Explain(err))
	}
	os.Exit(int(ctl.ExitCode(err)))
}
