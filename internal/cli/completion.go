package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const choicesAnnotation = "kvd-choices"

// SetChoices lists the values that completion offers for a flag.
func SetChoices(flag *pflag.Flag, values ...string) {
	if flag.Annotations == nil {
		flag.Annotations = make(map[string][]string)
	}
	flag.Annotations[choicesAnnotation] = values
}

// FlagValues says how a flag's value is completed: from its choices, or else
// by the name that its help gives the value.
func FlagValues(flag *pflag.Flag) ([]string, cobra.ShellCompDirective) {
	switch name, _ := pflag.UnquoteUsage(flag); name {
	case "FILE":
		return nil, cobra.ShellCompDirectiveDefault
	case "DIR":
		return nil, cobra.ShellCompDirectiveFilterDirs
	}
	return flag.Annotations[choicesAnnotation], cobra.ShellCompDirectiveNoFileComp
}

// TakesFile reports whether a command's argument names a file.
func TakesFile(cmd *cobra.Command) bool { return strings.Contains(cmd.Use, "FILE") }

// OfferCompletion adds the completion command to a finished tree. Call it once in
// a process, because cobra never frees what is registered.
func OfferCompletion(root *cobra.Command) {
	registerCompletions(root)
	root.InitDefaultCompletionCmd()
	examples := map[string]string{
		"bash":       "  source <(%[1]s completion bash)",
		"zsh":        "  source <(%[1]s completion zsh)",
		"fish":       "  %[1]s completion fish | source",
		"powershell": "  %[1]s completion powershell | Out-String | Invoke-Expression",
	}
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		completion.Short = "Print a completion script for bash, zsh, fish or PowerShell"
		completion.Example = fmt.Sprintf(examples["bash"], root.Name())
		for _, shell := range completion.Commands() {
			shell.Example = fmt.Sprintf(examples[shell.Name()], root.Name())
		}
	}
}

func registerCompletions(cmd *cobra.Command) {
	if cmd.ValidArgsFunction == nil && !cmd.HasSubCommands() && !TakesFile(cmd) {
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		// This fails for a flag that has a completion of its own, which then stands.
		_ = cmd.RegisterFlagCompletionFunc(flag.Name, cobra.FixedCompletions(FlagValues(flag)))
	})
	for _, sub := range cmd.Commands() {
		registerCompletions(sub)
	}
}
