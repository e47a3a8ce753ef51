package ctl

import (
	"context"
	"errors"

	"github.com/kvd-db/kvd/txn"
)

// OnlyGaveUp reports whether the error of a cancelled command has nothing to
// add: it applied nothing, and leaves nothing to do.
func OnlyGaveUp(err error) bool {
	if _, advised := errors.AsType[advisedError](err); advised {
		return false
	}
	code := txn.CodeOf(err)
	return code == txn.Aborted || code == txn.Unavailable || code == txn.Internal && errors.Is(err, context.Canceled)
}
