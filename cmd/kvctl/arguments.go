package main

import (
	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/rowfile"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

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

func timeFlag(cmd *cobra.Command, at *cli.Time) {
	cmd.Flags().Func("at", "read as of `TIME`: a timestamp, RFC 3339, or an age such as -5m", func(text string) (err error) {
		*at, err = cli.ParseTime(text)
		return err
	})
}

// rangeFlags adds --prefix, --from and --to. It returns a function that gives
// their range once the flags have been parsed.
func rangeFlags(cmd *cobra.Command) func() (txn.Range, error) {
	flags := cmd.Flags()
	prefix := flags.String("prefix", "", "only the keys that begin with `P`")
	from := flags.String("from", "", "start at `KEY`")
	to := flags.String("to", "", "stop before `KEY`")
	return func() (txn.Range, error) {
		bounds, err := unescapeAll(*prefix, *from, *to)
		switch {
		case err != nil:
			return txn.Range{}, err
		case !flags.Changed("prefix"):
			return txn.Range{Start: bounds[1], End: bounds[2]}, nil
		case flags.Changed("from") || flags.Changed("to"):
			return txn.Range{}, txn.Invalid.Errorf("give --prefix, or --from and --to, not both")
		default:
			return txn.Prefix(bounds[0]), nil
		}
	}
}

func formatFlag(cmd *cobra.Command, format *rowfile.Format, fallback string) {
	cmd.Flags().Var(format, "format", "jsonl, csv or tsv (default: by the file's extension, or else "+fallback+")")
	cli.SetChoices(cmd.Flags().Lookup("format"), string(rowfile.JSONLines), string(rowfile.CSV), string(rowfile.TSV))
}
