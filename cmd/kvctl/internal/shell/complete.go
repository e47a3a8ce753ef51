package shell

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

// complete is a liner.WordCompleter. It walks the tree itself, because cobra's
// completion prints its complaints straight to the terminal.
func (s *Shell) complete(line string, cursor int) (head string, completions []string, tail string) {
	runes := []rune(line)
	start := cursor
	for start > 0 && !isSpace(runes[start-1]) {
		start--
	}
	head, tail = string(runes[:start]), string(runes[cursor:])
	words, err := split(head)
	if err != nil {
		return string(runes[:cursor]), nil, tail
	}
	partial := string(runes[start:cursor])
	for _, word := range candidates(s.tree(), words, partial) {
		if !strings.HasPrefix(word, partial) && !strings.HasPrefix(word, strings.ToLower(partial)) {
			continue
		}
		if !strings.HasSuffix(word, "/") {
			word += " "
		}
		completions = append(completions, word)
	}
	slices.Sort(completions)
	return head, completions, tail
}

// candidates returns what may follow words.
func candidates(root *cobra.Command, words []string, partial string) (found []string) {
	if len(words) > 0 && (strings.EqualFold(words[0], "help") || strings.EqualFold(words[0], root.Name())) {
		words = words[1:]
	}
	cmd, _, err := root.Find(words)
	if err != nil {
		return nil
	}
	cmd.InitDefaultHelpFlag() // which also merges the global flags in
	if flag := awaitingValue(cmd.Flags(), words); flag != nil {
		values, directive := cli.FlagValues(flag)
		if directive != cobra.ShellCompDirectiveNoFileComp {
			return paths(partial)
		}
		return values
	}
	switch {
	case strings.HasPrefix(partial, "-"):
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			if !flag.Hidden {
				found = append(found, "--"+flag.Name)
			}
		})
	case cli.TakesFile(cmd):
		return paths(partial)
	default:
		for _, sub := range cmd.Commands() {
			if !sub.Hidden {
				found = append(append(found, sub.Name()), sub.Aliases...)
			}
		}
	}
	return found
}

// awaitingValue returns the flag that the last word names, if it takes a value.
func awaitingValue(flags *pflag.FlagSet, words []string) (flag *pflag.Flag) {
	if len(words) == 0 {
		return nil
	}
	last := words[len(words)-1]
	if name, long := strings.CutPrefix(last, "--"); long {
		flag = flags.Lookup(name)
	} else if len(last) == 2 && last[0] == '-' {
		flag = flags.ShorthandLookup(last[1:])
	}
	if flag == nil || flag.NoOptDefVal != "" {
		return nil
	}
	return flag
}

// paths lists the directory that partial is in. It leaves out names that would
// need quoting.
func paths(partial string) (found []string) {
	dir, _ := filepath.Split(partial)
	entries, _ := os.ReadDir(filepath.Clean(dir)) // an unreadable directory offers nothing
	for _, entry := range entries {
		name := entry.Name()
		if name != txn.Escape([]byte(name)) || strings.ContainsAny(name, ` "'#`) {
			continue
		}
		if entry.IsDir() {
			name += "/"
		}
		found = append(found, dir+name)
	}
	return found
}
