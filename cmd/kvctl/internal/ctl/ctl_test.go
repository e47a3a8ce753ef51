package ctl

import (
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

func TestVerdict(t *testing.T) {
	// Each letter is a replica's hash, and a dash is none.
	for hashes, want := range map[string]Exit{"aaa": ExitDone, "aba": ExitOther, "a-b": ExitOther, "a-a": ExitUnavailable, "": ExitUnavailable} {
		group := wire.GroupCheck{Name: "shard 1"}
		for hash := range strings.SplitSeq(hashes, "") {
			group.Replicas = append(group.Replicas, wire.ReplicaCheck{Hash: []byte(strings.Trim(hash, "-"))})
		}
		if err := Verdict(&wire.CheckReply{Groups: []wire.GroupCheck{group}}); ExitCode(err) != want {
			t.Errorf("hashes %q gave %v, want exit %d", hashes, err, want)
		}
	}
}

func TestForgottenOutcomeIsUnknown(t *testing.T) {
	id := txn.NewID(txn.Timestamp(time.Hour), 1, txn.Traits{})
	_, tooOld := txn.Outcome{Verdict: txn.Forgotten}.Result(id)
	err := forgotten(id, tooOld)
	if text := Explain(err); ExitCode(err) != ExitUnknown || txn.AsError(err).ID != id || !strings.Contains(text, "too old") || strings.Contains(text, "kvctl resolve") {
		t.Errorf("exit %d: %s", ExitCode(err), text)
	}
}
