package main

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/kvd-db/kvd/cmd/kvd/internal/demo"
	"github.com/kvd-db/kvd/internal/cli"
)

func demoCommand() *cobra.Command {
	var keep bool
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Show a transfer surviving a crash, on three local nodes",
		Long: `Start three kvd processes in a temporary directory, move money between two
shards, and kill the coordinator's leader in the middle of a second transfer.`,
		Example: "  kvd demo\n  kvd demo --keep",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := cli.FromEnvironment(cmd.Flags(), "KVD"); err != nil {
				return err
			}
			self, err := os.Executable()
			if err != nil {
				return err
			}
			// A closed terminal or pipe must not skip the cleanup either.
			ctx, release := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
			defer release()
			config := demo.Config{Binary: self, Out: cmd.OutOrStdout(), Keep: keep}
			if keep && term.IsTerminal(int(os.Stdin.Fd())) {
				signal.Ignore(syscall.SIGTTIN) // otherwise a read would stop a demo that runs in the background
				config.Keyboard = os.Stdin
			}
			return demo.Run(ctx, config)
		},
	}
	cmd.Flags().BoolVar(&keep, "keep", false, "leave the cluster up afterwards, with a dashboard and some traffic, until Ctrl-C")
	return cmd
}
