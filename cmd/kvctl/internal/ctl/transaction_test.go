package ctl

import (
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/txn"
)

func TestForgottenOutcomeIsUnknown(t *testing.T) {
	id := txn.NewID(txn.Timestamp(time.Hour), 1, txn.Traits{})
	_, tooOld := txn.Outcome{Verdict: txn.Forgotten}.Result(id)
	err := unknownIfForgotten(id, tooOld)
	if text := Explain(err); ExitCode(err) != ExitUnknown || txn.AsError(err).ID != id || !strings.Contains(text, "too old") || strings.Contains(text, "kvctl resolve") {
		t.Errorf("exit %d: %s", ExitCode(err), text)
	}
}
