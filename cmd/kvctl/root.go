package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/internal/cli"
)

// globals are the flags that every command takes.
type globals struct {
	certs          string
	endpoints, txn string
	timeout        time.Duration
	format         ctl.Format
	shell          *parentShell // nil outside a shell
}

// rootCommand returns the command tree for one command line. The argument is nil
// unless the line runs in a shell.
func rootCommand(shell *parentShell) *cobra.Command {
	g := &globals{format: ctl.Text, shell: shell}
	root := &cobra.Command{
		Use:   "kvctl",
		Short: "Read, write and inspect a kvd cluster",
		Long: `Read, write and inspect a kvd cluster.

In keys and values, \xNN is a byte and \\ is a backslash.
Each global flag can be set in the environment: KVCTL_ENDPOINTS for --endpoints,
and so on.

Exit codes:
  0  success
  1  the key was not found
  2  wrong usage, or a limit was exceeded
  3  the transaction was aborted, and is safe to run again
  4  the cluster is unavailable, and nothing was applied
  5  the outcome is unknown; see 'kvctl resolve --help'
  6  a condition failed, or a change of layout was refused
  7  any other error`,
		Example: `  kvctl put alice 10
  kvctl get alice

  T=$(kvctl begin)
  kvctl put --txn "$T" alice 9
  kvctl put --txn "$T" zoe 11
  kvctl commit "$T"`,
	}
	flags := root.PersistentFlags()
	flags.StringVar(&g.endpoints, "endpoints", "127.0.0.1:7400", "the addresses `A,B,C` of any of the cluster's nodes")
	flags.StringVar(&g.certs, "certs", "", "connect with TLS, using the client certificate in `DIR`")
	flags.StringVar(&g.txn, "txn", "", "work inside the transaction `ID`, which begin printed")
	flags.DurationVar(&g.timeout, "timeout", 0, "give up after this long (default 10s; by default, check, bench, changes of layout and scans that make progress have no limit)")
	flags.VarP(&g.format, "output", "o", "print as text, json or raw")
	cli.SetChoices(flags.Lookup("output"), string(ctl.Text), string(ctl.JSON), string(ctl.Raw))
	root.AddCommand(
		g.getCommand(), g.scanCommand(), g.putCommand(), g.addCommand(), g.delCommand(),
		g.beginCommand(), g.commitCommand(), g.prepareCommand(), g.abortCommand(), g.resolveCommand(),
		g.savepointCommand(), g.rollbackToCommand(), g.releaseCommand(),
		g.importCommand(), g.exportCommand(), g.backupCommand(),
		g.initCommand(), g.statusCommand(), g.checkCommand(), g.txnsCommand(), g.benchCommand(),
		g.shardCommand(), g.nodeCommand(),
	)
	if shell == nil {
		root.AddCommand(g.shellCommand())
	}
	return root
}
