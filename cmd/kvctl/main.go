// Command kvctl reads, writes and inspects a kvd cluster.
//
// This package is only the command line: flags, arguments and help texts. Package
// ctl carries the commands out, and package shell runs many of them in a row.
//
// root.go lists the commands, and bind.go is what they all go through. To add a
// command, copy getCommand in read.go. The tests in test/cli run the real binary.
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
	_, reported := errors.AsType[shell.ReportedError](err)
	if err != nil && !reported {
		fmt.Fprintln(os.Stderr, "kvctl:", ctl.Explain(err))
	}
	os.Exit(int(ctl.ExitCode(err)))
}
