package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

// globals are the flags that every command takes.
type globals struct {
	certs          string
	endpoints, txn string
	timeout        time.Duration
	format         ctl.Format
	shell          *enclosing // nil outside a shell
}

// rootCommand returns a tree for one command line, in the given shell if any.
func rootCommand(shell *enclosing) *cobra.Command {
	g := &globals{format: ctl.Text, shell: shell}
	root := &cobra.Command{
		Use:   "kvctl",
		Short: "Read, write and inspect a kvd cluster",
		Long: `Read, write and inspect a kvd cluster.

In keys and values, \xNN is a byte and \\ is a backslash.
Each global flag has a variable: KVCTL_ENDPOINTS for --endpoints, and so on.

Exit codes: 0 done, 1 key not found, 2 usage or a limit passed, 3 aborted (safe
to run again), 4 unavailable and nothing applied, 5 outcome unknown,
6 a condition failed or a change was refused, 7 anything else.`,
		Example: `  kvctl put alice 10
  kvctl get alice

  T=$(kvctl begin)
  kvctl put --txn "$T" alice 9
  kvctl put --txn "$T" zoe 11
  kvctl commit "$T"`,
	}
	flags := root.PersistentFlags()
	flags.StringVar(&g.endpoints, "endpoints", "127.0.0.1:7400", "the addresses `A,B,C` of any of the cluster's nodes")
	flags.StringVar(&g.certs, "certs", "", "connect with TLS, and the client certificate in `DIR`")
	flags.StringVar(&g.txn, "txn", "", "work inside the transaction `ID`, which begin printed")
	flags.DurationVar(&g.timeout, "timeout", 0, "give up after this long (default 10s, and no limit on check, bench, changes of layout or a scan that makes progress)")
	flags.VarP(&g.format, "output", "o", "print as text, json or raw")
	cli.SetChoices(flags.Lookup("output"), string(ctl.Text), string(ctl.JSON), string(ctl.Raw))
	root.AddCommand(g.importCommand(), g.exportCommand(), g.shardCommand(), g.nodeCommand())
	if shell == nil {
		root.AddCommand(g.shellCommand())
	}
	root.AddCommand(g.addCommand(), g.savepointCommand(), g.rollbackToCommand(), g.releaseCommand(), g.prepareCommand(), g.txnsCommand())
	root.AddCommand(
		g.getCommand(), g.putCommand(), g.delCommand(), g.scanCommand(),
		g.beginCommand(), g.commitCommand(), g.abortCommand(), g.resolveCommand(),
		g.initCommand(), g.statusCommand(), g.checkCommand(), g.benchCommand(), g.backupCommand(),
	)
	return root
}

// action is a command whose arguments have been read.
type action func(context.Context, *ctl.Session, *ctl.Printer) error

// scope says what a command makes of --txn.
type scope uint8

const (
	outsideTxn scope = iota // refuses the flag, and ignores its variable
	insideTxn               // runs in that transaction, if there is one
	namesTxn                // needs an id, as its argument or from the flag
)

// bind makes cmd parse all of its input, and only then run the action.
func (g *globals) bind(cmd *cobra.Command, scope scope, parse func(args []string) (action, error)) *cobra.Command {
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		session, err := g.session(cmd, scope, args)
		if err != nil {
			return err
		}
		if g.shell == nil || session != g.shell.session {
			defer session.Close()
		}
		act, err := parse(args)
		if err != nil {
			return err
		}
		// The first signal lets a commit report its id; a second ends the process.
		ctx, release := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer release()
		context.AfterFunc(ctx, release)
		printer := ctl.NewPrinter(cmd.OutOrStdout(), g.format)
		if err = act(ctx, session, printer); errors.Is(err, txn.CommitUnknown) {
			_ = printer.Unknown(txn.AsError(err).ID) // the error names it too
		}
		if g.shell != nil {
			g.shell.ran(cmd, scope, session.Txn, err)
		}
		if failure := printer.Flush(); failure != nil && err == nil {
			return fmt.Errorf("the command was carried out, but its result could not be printed: %w", failure)
		}
		return err
	}
	return cmd
}

func (g *globals) session(cmd *cobra.Command, scope scope, args []string) (*ctl.Session, error) {
	flags, shared := cmd.Root().PersistentFlags(), false
	if g.shell != nil {
		var err error
		if shared, err = g.shell.inherit(flags); err != nil {
			return nil, err
		}
	}
	if err := cli.FromEnvironment(flags, "KVCTL"); err != nil {
		return nil, err
	}
	if g.timeout < 0 || g.timeout == 0 && cmd.Flags().Changed("timeout") {
		return nil, txn.Invalid.Errorf("the timeout is %v; it must be positive", g.timeout)
	}
	id, err := g.transaction(cmd, scope, args)
	if shared {
		g.shell.session.Timeout, g.shell.session.Txn = g.timeout, id
		return g.shell.session, err
	}
	return &ctl.Session{Certs: g.certs, Endpoints: cli.Addresses(g.endpoints), Timeout: g.timeout, Txn: id}, err
}

// transaction never takes an empty id for none. It is what a failed begin
// leaves in a script's variable, and the writes would then commit one by one.
func (g *globals) transaction(cmd *cobra.Command, scope scope, args []string) (txn.ID, error) {
	flagged := cmd.Flags().Changed("txn")
	_, exported := os.LookupEnv("KVCTL_TXN")
	text, source := g.txn, "--txn"
	switch {
	case scope == outsideTxn && flagged:
		return txn.ID{}, txn.Invalid.Errorf("%s does not run inside a transaction; leave out --txn", cmd.Name())
	case scope == namesTxn && (len(args) > 1 || len(args) == 1 && flagged && args[0] != g.txn):
		return txn.ID{}, txn.Invalid.Errorf("%s takes one transaction id, as its argument or with --txn", cmd.Name())
	case scope == namesTxn && len(args) == 1:
		text, source = args[0], "the argument"
	case g.shell != nil && !flagged:
		return g.shell.transactionFor(cmd, scope)
	case scope == namesTxn && !flagged && !exported:
		return txn.ID{}, txn.Invalid.Errorf("%s needs the transaction id that begin printed; if a variable was to supply it, that is empty", cmd.Name())
	case scope == outsideTxn || !flagged && !exported:
		return txn.ID{}, nil
	case !flagged:
		source = "KVCTL_TXN"
	}
	if text == "" {
		return txn.ID{}, txn.Invalid.Errorf("%s is empty; did begin fail? Give a transaction id, or remove it to work outside a transaction", source)
	}
	id, err := txn.ParseID(text)
	if err != nil && source == "--txn" {
		err = txn.Invalid.Errorf("%s. If the variable after --txn was empty, the flag took the next word instead", txn.Detail(err))
	}
	return id, err
}

// operands unescapes the arguments, of which there must be count.
func operands(cmd *cobra.Command, args []string, count int) ([][]byte, error) {
	if len(args) != count {
		return nil, txn.Invalid.Errorf("wrong number of arguments; usage: %s %s\nSee '%s --help'.", cmd.Parent().CommandPath(), cmd.Use, cmd.CommandPath())
	}
	return unescapeAll(args...)
}

func unescapeAll(texts ...string) (_ [][]byte, err error) {
	data := make([][]byte, len(texts))
	for i, text := range texts {
		if data[i], err = cli.Unescape(text); err != nil {
			return nil, err
		}
	}
	return data, nil
}
