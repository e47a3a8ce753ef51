// Command kvd runs a node of the kvd store. It also makes certificates, restores
// backups, prints a stopped node's Raft log and runs a demo.
//
// The serve command is in internal/daemon, so that tests can build a variant of
// it. Each other command has a file here. The tests in test/cli run the real binary.
package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/daemon"
	"github.com/kvd-db/kvd/txn"
)

func main() {
	root := &cobra.Command{
		Use:     "kvd",
		Short:   "kvd is a sharded, replicated key-value store with serializable transactions",
		Example: "  kvd demo\n  kvd serve",
		Version: cli.Version(),
	}
	root.AddCommand(daemon.Command(nil), demoCommand(), restoreCommand(), logCommand(), certsCommand())
	cli.OfferCompletion(root)
	err := cli.Execute(root, os.Args[1:])
	if err == nil {
		return
	}
	if errors.Is(err, txn.Invalid) {
		fmt.Fprintln(os.Stderr, "kvd:", cli.Printable(txn.Detail(err)))
		os.Exit(2)
	}
	fmt.Fprintln(os.Stderr, "kvd:", cli.Printable(err.Error()))
	os.Exit(1)
}
