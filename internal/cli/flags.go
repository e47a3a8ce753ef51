package cli

import (
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/kvd-db/kvd/txn"
)

// FromEnvironment gives each of the flags that the command line left out the
// value of its variable: PREFIX_DATA_DIR for --data-dir. An empty variable is
// ignored.
func FromEnvironment(flags *pflag.FlagSet, prefix string) (err error) {
	flags.VisitAll(func(f *pflag.Flag) {
		name := prefix + "_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
		value := os.Getenv(name)
		if value == "" || f.Changed || f.Name == "help" || err != nil {
			return
		}
		if bad := f.Value.Set(value); bad != nil {
			err = txn.Invalid.Errorf("bad value %.64q in %s: %v", value, name, bad)
		}
	})
	return err
}

// Addresses splits a comma-separated list. The empty text has no items.
func Addresses(list string) []string {
	if list == "" {
		return nil
	}
	items := strings.Split(list, ",")
	for i := range items {
		items[i] = strings.TrimSpace(items[i])
	}
	return items
}

// ProtectNumbers escapes the minus sign of each argument such as -5, which
// would be taken for a flag. The values of flags are left as they are.
func ProtectNumbers(root *cobra.Command, args []string) []string {
	cmd, _, err := root.Find(args)
	if err != nil {
		return args
	}
	args = slices.Clone(args)
	for i := 0; i < len(args) && args[i] != "--"; i++ {
		arg := args[i]
		if name, ok := strings.CutPrefix(arg, "--"); ok {
			if f := cmd.Flag(name); f != nil && f.NoOptDefVal == "" {
				i++ // the next argument is the flag's value
			}
		} else if len(arg) > 1 && arg[0] == '-' && '0' <= arg[1] && arg[1] <= '9' {
			args[i] = `\x2d` + arg[1:]
		}
	}
	return args
}

// Execute runs a command tree. What fails before a command starts, such as an
// unknown flag, is returned as txn.Invalid with a pointer to the help.
func Execute(root *cobra.Command, args []string) error {
	started := false
	root.SilenceErrors, root.SilenceUsage = true, true
	root.PersistentPreRun = func(*cobra.Command, []string) { started = true }
	root.SetArgs(append([]string{}, args...)) // cobra takes nil for os.Args
	cmd, err := root.ExecuteC()
	if err != nil && !started {
		return txn.Invalid.Errorf("%s\nSee '%s --help'.", strings.TrimSpace(txn.Detail(err)), cmd.CommandPath())
	}
	return err
}
