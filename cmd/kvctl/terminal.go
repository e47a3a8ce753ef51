package main

import (
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/kvd-db/kvd/internal/cli"
)

func isTerminal(out io.Writer) bool {
	file, ok := out.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// newProgress returns a progress display on the command's standard error.
func newProgress(cmd *cobra.Command) *cli.Progress {
	stderr := cmd.ErrOrStderr()
	return cli.NewProgress(stderr, isTerminal(stderr))
}
