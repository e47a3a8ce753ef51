package main

import (
	"context"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/cmd/kvctl/internal/shell"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

// parentShell is the shell that a command runs in.
type parentShell struct {
	flags       *pflag.FlagSet // the global flags of the shell itself
	session     *ctl.Session   // the session that the shell's commands share
	transaction *shell.Transaction
}

func (g *globals) shellCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "shell [FILE]",
		Short: "Run commands that are typed, piped or in a file",
		Long: `Run commands that are typed, piped or in a file. Each command commits by itself,
until begin opens a transaction. A script stops at its first error, with that
error's exit code. A transaction that is open at the end is rolled back, with exit
code 3.

The history is kept in ~/.kvctl_history, or in the file that KVCTL_HISTORY names.`,
		Example: `  kvctl shell
  kvctl shell transfer.kv
  printf 'begin\nput alice 9\nput zoe 11\ncommit\n' | kvctl shell`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if _, exported := os.LookupEnv("KVCTL_TXN"); exported {
				return txn.Invalid.Errorf("the shell opens its own transactions, with begin; unset KVCTL_TXN")
			}
			session, err := g.session(cmd, outsideTxn, nil)
			if err != nil {
				return err
			}
			defer session.Close()
			timeout := session.Timeout
			return runShell(cmd, args, &shell.Shell{
				Commands: func(t *shell.Transaction) *cobra.Command {
					return rootCommand(&parentShell{cmd.Root().PersistentFlags(), session, t})
				},
				Resolve: func(ctx context.Context, id txn.ID) (txn.Timestamp, error) {
					session.Timeout = timeout // the last line may have set another
					return session.Resolve(ctx, id)
				},
				Stdout: cmd.OutOrStdout(),
				Stderr: cmd.ErrOrStderr(),
			})
		},
	}
}

func runShell(cmd *cobra.Command, args []string, s *shell.Shell) error {
	signal.Ignore(syscall.SIGPIPE) // a closed output must not skip the rollback
	ctx, release := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, syscall.SIGHUP)
	defer release()
	if len(args) == 0 && term.IsTerminal(int(os.Stdin.Fd())) {
		return s.RunTerminal(ctx, historyFile())
	}
	ctx, releaseInterrupt := signal.NotifyContext(ctx, os.Interrupt)
	defer releaseInterrupt()
	context.AfterFunc(ctx, releaseInterrupt) // a second Ctrl-C ends the process
	if len(args) == 0 || args[0] == "-" {
		return s.RunScript(ctx, "standard input", cmd.InOrStdin())
	}
	script, err := cli.OpenFile(args[0])
	if err != nil {
		return err
	}
	defer func() { _ = script.Close() }()
	s.Data = cmd.InOrStdin()
	return s.RunScript(ctx, args[0], script)
}

func historyFile() string {
	if path, set := os.LookupEnv("KVCTL_HISTORY"); set {
		return path
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return ""
	}
	return filepath.Join(home, ".kvctl_history")
}

// inherit gives a line the global flags that the shell was started with, unless
// it has its own. It reports whether the line can use the shell's connection.
func (p *parentShell) inherit(flags *pflag.FlagSet) (sameCluster bool, err error) {
	sameCluster = true
	p.flags.VisitAll(func(outer *pflag.Flag) {
		if flags.Lookup(outer.Name).Changed {
			keepsConnection := outer.Name == "txn" || outer.Name == "timeout" || outer.Name == "output"
			sameCluster = sameCluster && keepsConnection
		} else if outer.Changed && err == nil {
			err = flags.Set(outer.Name, outer.Value.String())
		}
	})
	return sameCluster, err
}

// transactionFor returns the transaction of a command that names none.
func (p *parentShell) transactionFor(cmd *cobra.Command, scope scope) (txn.ID, error) {
	switch scope {
	case insideTxn:
		return p.transaction.Join()
	case namesTxn:
		return p.transaction.Target(cmd.Name())
	default:
		return txn.ID{}, p.transaction.Admit(cmd.Name())
	}
}

// recordResult tells the shell how a command ended, and in which transaction it
// ran.
func (p *parentShell) recordResult(cmd *cobra.Command, scope scope, id txn.ID, err error) {
	if scope == namesTxn {
		p.transaction.RecordEnding(cmd.Name(), id, err)
	} else {
		p.transaction.RecordUse(cmd.Name(), id, err)
	}
}
