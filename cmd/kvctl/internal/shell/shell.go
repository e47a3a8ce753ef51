// Package shell runs kvctl's commands from a terminal or a script. Its only
// command of its own is exit. Each line goes to a fresh cobra tree, and only the
// Transaction lasts from one line to the next.
//
// A command that was meant for a transaction must never autocommit because that
// transaction has failed. transaction.go is the state machine that ensures this,
// and the file to read first. The tests in test/cli run whole scripts.
package shell

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
	"github.com/kvd-db/kvd/cmd/kvctl/internal/textfile"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

// Shell runs one script, or one conversation at a terminal.
type Shell struct {
	// Commands returns a new tree whose commands consult the transaction.
	Commands func(*Transaction) *cobra.Command
	// Resolve aborts a transaction unless it is prepared or has committed.
	Resolve func(context.Context, txn.ID) (txn.Timestamp, error)
	// Data is the commands' standard input, or nil if the lines come from there.
	Data           io.Reader
	Stdout, Stderr io.Writer

	transaction Transaction
	exiting     bool
}

// ReportedError is an error that the shell has already printed.
type ReportedError struct{ error }

func (e ReportedError) Unwrap() error { return e.error }

// RunScript runs lines until the script ends or a line fails, and then rolls back
// any open transaction. Messages refer to the script by name.
func (s *Shell) RunScript(ctx context.Context, name string, script io.Reader) error {
	lines := textfile.NewReader(ctx, script)
	for !s.exiting {
		line, err := lines.Next()
		place := name + ": "
		if errors.Is(err, io.EOF) {
			break
		}
		if err == nil {
			place = fmt.Sprintf("%s: line %d: ", name, line.Number)
			err = s.execute(ctx, line.Text)
		}
		if err != nil {
			if errors.Is(err, context.Canceled) && txn.CodeOf(err) == txn.Internal {
				err = fmt.Errorf("the script was stopped: %w", context.Cause(ctx))
			}
			s.say("kvctl: " + place + ctl.Explain(err))
			_ = s.abandon(ctx) // the line's error decides the exit code
			return ReportedError{err}
		}
	}
	return s.finish(ctx)
}

func (s *Shell) say(message string) {
	_, _ = fmt.Fprintln(s.Stderr, cli.Printable(message)) // there is nowhere else to complain
}

// tree returns the commands as the shell offers them.
func (s *Shell) tree() *cobra.Command {
	cobra.EnableCaseInsensitive = true // cobra has no such switch for one tree
	root := s.Commands(&s.transaction)
	root.Long = `Each command commits by itself, until begin opens a transaction.
Quote words with ' or ". \xNN is a byte, \\ a backslash, and # starts a comment.
Tab completes, Ctrl-R searches the history, and Ctrl-C cancels a command.`
	root.Example = "  begin\n  put alice 9\n  put zoe 11\n  commit"
	root.CompletionOptions.DisableDefaultCmd = true
	root.AddCommand(&cobra.Command{
		Use:     "exit",
		Aliases: []string{"quit"},
		Short:   "Leave the shell, and roll back an open transaction",
		Example: "  exit",
		Args:    cobra.NoArgs,
		Run:     func(*cobra.Command, []string) { s.exiting = true },
	})
	root.InitDefaultHelpCmd()
	root.SetGlobalNormalizationFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		return pflag.NormalizedName(strings.ToLower(name))
	})
	root.SetOut(s.Stdout)
	root.SetErr(s.Stderr)
	if s.Data != nil {
		root.SetIn(s.Data)
	} else {
		root.SetIn(noInput{})
	}
	return root
}

// noInput is the standard input of commands while the shell reads its own lines
// from there. It fails, so that a command cannot swallow the lines that follow it.
type noInput struct{}

func (noInput) Read([]byte) (int, error) {
	return 0, txn.Invalid.Errorf(`- means standard input, which the shell is reading its commands from; the value - itself is \x2d`)
}

func (s *Shell) execute(ctx context.Context, line string) error {
	words, err := split(line)
	if err != nil || len(words) == 0 {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	root := s.tree()
	before := s.transaction
	if strings.EqualFold(words[0], root.Name()) { // the examples in the help begin with "kvctl"
		words = words[1:]
	}
	cmd, _, _ := root.Find(words) // Execute reports an unknown command
	if cmd.Name() == abortCommand && len(words) == 1 && before == (Transaction{phase: failed}) {
		s.transaction = Transaction{} // begin had failed, so there is nothing to abort
		return nil
	}
	root.SetContext(ctx)
	err = cli.Execute(root, cli.ProtectNumbers(root, words))
	if cmd.Name() == beginCommand {
		s.afterBegin(ctx, before, err)
	}
	return err
}

// afterBegin follows up on a begin command, given the transaction before it.
func (s *Shell) afterBegin(ctx context.Context, before Transaction, err error) {
	began := s.transaction != before
	wouldAutocommit := before.phase == autocommit || before.phase == prepared
	switch {
	case err != nil && !began && wouldAutocommit:
		// The lines that follow were meant for a transaction.
		s.transaction = Transaction{phase: failed}
	case began && before.phase == failed && !before.id.IsZero():
		// Free the failed transaction's locks now. Otherwise they expire later.
		_, _ = s.Resolve(ctx, before.id)
	}
}

// finish handles the end of the input. It returns an error if a transaction is
// open or failed, or if its outcome is unknown.
func (s *Shell) finish(ctx context.Context) error {
	switch t := s.transaction; t.phase {
	case open, failed:
		s.say("kvctl: the input ended inside a transaction, without a commit")
		return ReportedError{s.abandon(ctx)}
	case unknown:
		return txn.UnknownOutcome(t.id, errors.New("the shell ended first"))
	default:
		_ = s.abandon(ctx) // leaving a transaction prepared is no error
		return nil
	}
}

// abandon rolls back an open transaction, prints what became of it, and returns
// that outcome as an error. It uses Resolve, because an abort would also undo a
// prepare that another client had made.
func (s *Shell) abandon(ctx context.Context) (outcome error) {
	t := s.transaction
	switch {
	case t.phase == prepared:
		outcome = txn.PreparedError(t.id)
	case t.phase != open && t.phase != failed:
		return nil
	case t.id.IsZero():
		return txn.Aborted
	default:
		_, outcome = s.Resolve(context.WithoutCancel(ctx), t.id)
	}
	switch {
	case txn.IsPrepared(outcome):
		s.say(fmt.Sprintf("Transaction %s stays prepared, and keeps its locks. End it with 'kvctl commit' or 'kvctl abort'.", t.id))
		return outcome
	case outcome == nil && !t.id.ReadOnly():
		s.say(fmt.Sprintf("Another client has committed transaction %s.", t.id))
		return txn.TxDone
	case outcome == nil || errors.Is(outcome, txn.Aborted) || errors.Is(outcome, txn.ConditionFailed):
		s.say("The transaction was rolled back.")
	default:
		s.say(fmt.Sprintf("The rollback of transaction %s was not confirmed. Unless another client commits it, it is aborted at its idle timeout.", t.id))
	}
	return txn.Aborted
}
