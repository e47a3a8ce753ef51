package shell

import (
	"context"
	"errors"
	"io"
	"os"
	"os/signal"

	"github.com/peterh/liner"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/ctl"
)

// RunTerminal runs the lines that are typed at the process's terminal, until exit,
// Ctrl-D or the end of ctx. It keeps the history in historyFile, unless that is
// empty.
func (s *Shell) RunTerminal(ctx context.Context, historyFile string) error {
	// Ctrl-C must never end the process, so the shell always listens for it. A
	// running command receives the signal too.
	interrupts := make(chan os.Signal, 1)
	signal.Notify(interrupts, os.Interrupt)
	defer signal.Stop(interrupts)

	editor := liner.NewLiner()
	defer func() { _ = editor.Close() }() // fails only if the terminal is gone
	editor.SetCtrlCAborts(true)
	editor.SetMultiLineMode(true)
	editor.SetTabCompletionStyle(liner.TabPrints)
	editor.SetWordCompleter(s.complete)
	past := history{path: historyFile, warn: s.say}
	for _, line := range past.load() {
		editor.AppendHistory(line)
	}

	s.say("Type 'help' for the commands, and 'exit' or Ctrl-D to leave.")
	for !s.exiting && ctx.Err() == nil {
		line, err := readLine(ctx, editor, s.transaction.prompt())
		if errors.Is(err, liner.ErrPromptAborted) {
			continue
		}
		if err != nil {
			s.say("")
			if failure := s.finish(ctx); failure != nil || errors.Is(err, io.EOF) || ctx.Err() != nil {
				return failure
			}
			return err
		}
		if worthKeeping(line) {
			editor.AppendHistory(line)
			past.add(line)
		}
		s.runLine(ctx, line)
	}
	return s.finish(ctx)
}

func (s *Shell) runLine(ctx context.Context, line string) {
	before := s.transaction.phase
	interrupts := make(chan os.Signal, 1)
	signal.Notify(interrupts, os.Interrupt)
	err := s.execute(ctx, line)
	signal.Stop(interrupts) // waits for a delivery that is under way
	if err != nil && len(interrupts) > 0 && ctl.IsPlainCancellation(err) {
		s.say("cancelled")
	} else if err != nil {
		s.say("error: " + ctl.Explain(err))
	}
	if before != failed && s.transaction.phase == failed {
		s.say("The transaction has failed: " + leaveFailed + ".")
	}
}

// readLine prompts for a line, and returns early if ctx ends. The editor cannot be
// interrupted, so its goroutine then lasts until the process exits.
func readLine(ctx context.Context, editor *liner.State, prompt string) (string, error) {
	var line string
	done := make(chan error, 1)
	go func() {
		var err error
		line, err = editor.Prompt(prompt)
		done <- err
	}()
	select {
	case err := <-done:
		return line, err
	case <-ctx.Done():
		return "", ctx.Err()
	}
}
