package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

// action carries out a command whose arguments have been parsed.
type action func(context.Context, *ctl.Session, *ctl.Printer) error

// scope says how a command treats --txn.
type scope uint8

const (
	outsideTxn scope = iota // refuses the flag, and ignores its variable
	insideTxn               // runs in that transaction, if there is one
	namesTxn                // needs an id, as its argument or from the flag
)

// bind makes cmd parse all of its input, and only then run the action that parse
// returns.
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
		// After the first signal, a commit can still report its id. A second signal
		// ends the process.
		ctx, release := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer release()
		context.AfterFunc(ctx, release)
		printer := ctl.NewPrinter(cmd.OutOrStdout(), g.format)
		err = act(ctx, session, printer)
		if errors.Is(err, txn.CommitUnknown) {
			_ = printer.Unknown(txn.AsError(err).ID) // the error names the id too
		}
		if g.shell != nil {
			g.shell.recordResult(cmd, scope, session.Txn, err)
		}
		if failure := printer.Flush(); failure != nil && err == nil {
			return fmt.Errorf("the command was carried out, but its result could not be printed: %w", failure)
		}
		return err
	}
	return cmd
}

// always returns a parser for a command that has no input of its own to parse.
func always(act action) func([]string) (action, error) {
	return func([]string) (action, error) { return act, nil }
}

// session returns the session that the global flags describe. In a shell, that is
// the shell's own session unless the line names other endpoints or certificates.
func (g *globals) session(cmd *cobra.Command, scope scope, args []string) (*ctl.Session, error) {
	flags := cmd.Root().PersistentFlags()
	shared := false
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
		g.shell.session.Timeout = g.timeout
		g.shell.session.Txn = id
		return g.shell.session, err
	}
	return &ctl.Session{Certs: g.certs, Endpoints: cli.Addresses(g.endpoints), Timeout: g.timeout, Txn: id}, err
}

// transaction returns the id of the transaction that a command works in, or zero
// if there is none. An empty id is an error. A failed begin leaves an empty id in
// a script's variable, and the script's writes would otherwise commit one by one.
func (g *globals) transaction(cmd *cobra.Command, scope scope, args []string) (txn.ID, error) {
	flagged := cmd.Flags().Changed("txn")
	_, exported := os.LookupEnv("KVCTL_TXN")
	severalIDs := len(args) > 1 || len(args) == 1 && flagged && args[0] != g.txn
	text, source := g.txn, "--txn"
	switch {
	case scope == outsideTxn && flagged:
		return txn.ID{}, txn.Invalid.Errorf("%s does not run inside a transaction; leave out --txn", cmd.Name())
	case scope == namesTxn && severalIDs:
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
