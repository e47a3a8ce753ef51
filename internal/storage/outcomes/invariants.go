package outcomes

import (
	"github.com/kvd-db/kvd/internal/invariant"
	"github.com/kvd-db/kvd/txn"
)

// assertStands checks that a recorded commit is never replaced by anything else.
func (t *Table) assertStands(id txn.ID, next txn.Outcome) {
	if !invariant.Enabled || next.Verdict == txn.Commit {
		return
	}
	earlier, _ := t.find(id) // A failed read finds nothing.
	invariant.Check(earlier == nil || earlier.Verdict != txn.Commit, "group %d takes back the commit of transaction %s", t.group, id)
}
