package txn

import (
	"errors"
	"fmt"
	"testing"

	"github.com/kvd-db/kvd/internal/codec/codectest"
)

func FuzzMessages(f *testing.F) {
	id, b := ID{1, 2, 3}, []byte("b")
	codectest.Fuzz(f,
		codectest.Seed(f, &Error{Code: NotLeader, Detail: "d", Leader: 2, ID: id}),
		codectest.Seed(f, &Age{Since: 1, ID: id}),
		codectest.Seed(f, &Token{Lead: 1, Serial: 2}),
		codectest.Seed(f, &Write{Op: Put, Key: b, Value: b, End: b}),
		codectest.Seed(f, &Value{Found: true, Data: b}),
		codectest.Seed(f, &Query{Range: span("a", "b"), Limit: 1, Reverse: true, KeysOnly: true}),
		codectest.Seed(f, &Page{Pairs: []Pair{{b, b}}, Covered: span("a", "b")}),
		codectest.Seed(f, &Outcome{Verdict: Abort, Timestamp: 1, Reason: "r"}),
	)
}

func TestOnlyDefiniteFailuresMatchUnavailable(t *testing.T) {
	for code := range codeText {
		err := fmt.Errorf("wrapped: %w", code.Errorf("why"))
		if !errors.Is(err, code) || CodeOf(err) != code || Detail(err) != "why" {
			t.Errorf("%v lost its code or detail", err)
		}
		if want := code == Unavailable || code == WrongCluster || code == NoSpace; errors.Is(err, Unavailable) != want {
			t.Errorf("%v matches Unavailable: want %v", err, want)
		}
	}
	if CodeOf(errors.New("foreign")) != Internal || CodeOf(TooOld) != TooOld {
		t.Error("a foreign error or a bare code was misread")
	}
}

func TestOnlyAnAbortIsReportedAsAborted(t *testing.T) {
	id := NewID(1, 1, Traits{})
	for verdict, want := range map[Verdict]error{Commit: nil, Abort: Aborted, Forgotten: TooOld, Undecided: CommitUnknown, 99: CommitUnknown} {
		at, err := Outcome{Verdict: verdict, Timestamp: 5}.Result(id)
		if !errors.Is(err, want) || (at == 5) != (verdict == Commit) || errors.Is(err, CommitUnknown) && AsError(err).ID != id {
			t.Errorf("verdict %d gave %d, %v", verdict, at, err)
		}
	}
}
