package main

import (
	"errors"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

const conditionHelp = `
A condition such as --if-value is checked at the commit, while the key is locked.
If it fails, none of the transaction's writes are applied, and the command that
commits exits 6.`

// conditions are the flags that make a write depend on its key's value.
type conditions struct{ txn.Conditions }

func conditionFlags(cmd *cobra.Command, op txn.Op) *conditions {
	c := &conditions{}
	flags := cmd.Flags()
	flags.BoolVar(&c.Exists, "if-exists", false, "only if the key has a value")
	flags.Func("if-value", "only if the key has exactly the value `V`", func(text string) (err error) {
		c.Equal = true
		c.Value, err = cli.Unescape(text)
		return err
	})
	if op != txn.Delete {
		flags.BoolVar(&c.Absent, "if-absent", false, "only if the key has no value")
	}
	if op == txn.Add {
		flags.Func("min", "only if the sum is at least `N`", func(text string) error {
			n, err := strconv.ParseInt(text, 10, 64)
			if err != nil {
				return errors.New("give a decimal 64-bit integer")
			}
			c.Min = &n
			return nil
		})
	}
	return c
}

// given returns the conditions that were given, or nil if there are none.
func (c *conditions) given() *txn.Conditions {
	if !c.Absent && !c.Exists && !c.Equal && c.Min == nil {
		return nil
	}
	return &c.Conditions
}
