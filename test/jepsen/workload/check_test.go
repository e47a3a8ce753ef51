package workload

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

func ok(v value) history.Op    { return history.Op{Outcome: history.OK, Output: v} }
func fail(v value) history.Op  { return history.Op{Outcome: history.Fail, Output: v} }
func final(v value) history.Op { return history.Op{Outcome: history.OK, Output: v, F: finalRead} }

// slow makes op last beyond all the others.
func slow(op history.Op) history.Op {
	op.Completed = 1000
	return op
}

// inTurn makes each operation begin after the one before it has ended.
func inTurn(ops ...history.Op) []history.Op {
	for i := range ops {
		ops[i].Invoked, ops[i].Completed = history.Index(2*i), max(ops[i].Completed, history.Index(2*i+1))
	}
	return ops
}

func balances(first, second int) numbers {
	return append(numbers{first, second}, slices.Repeat(numbers{openingBalance}, accounts-2)...)
}

func rows(saw ...int) window { return window{0, groupWidth, saw} }
func put(n int) access       { return access{blind: true, write: n} }
func raise(from int) tally   { return tally{[]int{0}, []int{from}, true} }
func count(n int) tally      { return tally{[]int{0}, []int{n}, false} }

func TestCheckers(t *testing.T) {
	pay := transfer{0, 1, 30}
	for i, test := range []struct {
		model model
		want  string
		ops   []history.Op
	}{
		{bank{}, "", inTurn(ok(pay), fail(pay), fail(balances(1, 1)), final(balances(70, 130)))},
		{bank{}, "wrong-total", inTurn(ok(pay), ok(balances(70, 100)))},
		{bank{}, "wrong-total", inTurn(ok(balances(200, 0)[:accounts-1]))},
		{bank{}, "overdraft", inTurn(ok(balances(-10, 210)))},
		{bank{}, "wrong-balance", inTurn(ok(pay), final(balances(100, 100)))},
		{bank{}, "wrong-balance", inTurn(ok(pay), final(balances(40, 160)))},
		{bank{}, "wrong-balance", inTurn(fail(pay), final(balances(70, 130)))},

		{&registers{}, "", inTurn(slow(ok(put(1))), ok(access{}), ok(access{read: 1, write: 2}), fail(put(3)), ok(access{read: 2}), ok(access{key: 1}))},
		{&registers{}, "not-linearizable", inTurn(ok(put(1)), ok(put(2)), ok(access{read: 1}))},
		{&registers{}, "", inTurn(ok(put(1)), ok(access{differs: true}))},
		{&registers{}, "not-linearizable", inTurn(ok(put(1)), ok(access{differs: true, read: 1}))},
		{&registers{}, "not-linearizable", inTurn(fail(put(1)), ok(access{read: 1}))},
		{&registers{}, "not-linearizable", inTurn(slow(ok(access{write: 1})), ok(access{write: 2}))},
		{&registers{}, "not-linearizable", inTurn(slow(ok(put(1))), ok(access{read: 1}), ok(access{}))},

		{&inserts{}, "", inTurn(ok(row(1)), slow(ok(row(2))), fail(row(3)), ok(row(99)), ok(rows(1)), ok(rows(2, 1)))},
		{&inserts{}, "missing-row", inTurn(ok(row(1)), ok(rows()))},
		{&inserts{}, "missing-row", inTurn(slow(ok(row(1))), ok(rows(1)), ok(rows()))},
		{&inserts{}, "aborted-row", inTurn(fail(row(1)), ok(rows(1)))},
		{&inserts{}, "doubled-row", inTurn(ok(row(1)), ok(rows(1, 1)))},
		{&inserts{}, "phantom-row", inTurn(ok(rows(1)))},
		{&inserts{}, "phantom-row", inTurn(ok(rows(1)), ok(row(1)))},
		{&inserts{}, "phantom-row", inTurn(ok(row(99)), ok(rows(99)))},

		{&cold{}, "", inTurn(ok(row(coldRows)), ok(window{coldRows - 1, 99, []int{coldRows - 1, coldRows}}))},
		{&cold{}, "missing-row", inTurn(ok(window{0, 2, []int{1}}))},
		{&cold{}, "missing-row", inTurn(ok(row(coldRows)), ok(window{coldRows, 99, nil}))},

		{&skew{}, "", inTurn(slow(ok(booking{0, []int{1}})), ok(booking{1, nil}), fail(booking{2, nil}), final(rows(0, 1)), ok(booking{groupWidth, nil}))},
		{&skew{}, "write-skew", inTurn(slow(ok(booking{0, nil})), ok(booking{1, nil}))},
		{&skew{}, "missing-row", inTurn(ok(booking{0, nil}), final(rows()))},
		{&skew{}, "aborted-row", inTurn(fail(booking{0, nil}), ok(booking{1, []int{0}}))},

		{counters{}, "", inTurn(slow(ok(raise(1))), ok(raise(0)), fail(raise(0)), ok(count(1)), final(count(2)))},
		{counters{}, "lost-increment", inTurn(slow(ok(raise(0))), slow(ok(raise(0))))},
		{counters{}, "extra-increment", inTurn(ok(raise(0)), ok(raise(2)))},
		{counters{}, "extra-increment", inTurn(ok(count(1)), ok(raise(0)))},
		{counters{}, "stale-read", inTurn(ok(raise(0)), ok(count(0)))},
		{counters{}, "wrong-count", inTurn(ok(raise(0)), final(count(2)))},
		{counters{}, "wrong-count", inTurn(fail(raise(0)), final(count(1)))},
	} {
		if found := test.model.check(test.ops); strings.Join(kinds(found), " ") != test.want {
			t.Errorf("case %d, %T: got %v; want %q", i, test.model, found, test.want)
		}
	}
}

func TestARegisterIsQuotedUpToTheBadRead(t *testing.T) {
	found := checkRegisters(inTurn(ok(put(1)), ok(put(2)), ok(access{read: 1}), ok(put(3)), ok(access{read: 3})), time.Minute)
	if len(found) != 1 || !strings.HasSuffix(found[0].Explanation, ":read 1}, begun at 0.000s), ended at index 5") {
		t.Errorf("got %v", found)
	}
}

func TestATimedOutCheckFails(t *testing.T) {
	var ops []history.Op
	for n := range 60 {
		ops = append(ops, slow(ok(put(n+1))))
	}
	found := checkRegisters(inTurn(append(ops, ok(access{read: 99}))...), time.Millisecond)
	if !slices.Equal(kinds(found), []string{"check-timed-out"}) {
		t.Errorf("got %v", found)
	}
}

func TestOnlyFaultsExcuseAnError(t *testing.T) {
	for err, excused := range map[error]bool{
		kv.ErrAborted: true, kv.ErrUnavailable: true, context.DeadlineExceeded: true,
		kv.ErrConditionFailed: false, kv.ErrTooOld: false, kv.ErrTxDone: false, errors.New("internal error"): false,
	} {
		o := newOutcomes(history.NewRecorder().Log("x"))
		o.complete(o.log.Invoke("insert", row(1)), row(1), err)
		if op := o.log.Ops()[0]; op.Outcome != history.Fail || (len(o.found) == 0) != excused || o.commits.Load() != 0 {
			t.Errorf("%v: got %v and %v", err, op, o.found)
		}
	}
}

// replies answers Resolve with each of its errors in turn, and then with the last.
type replies []error

func (r *replies) Resolve(context.Context, kv.TxID) (kv.Timestamp, error) {
	err := (*r)[0]
	if len(*r) > 1 {
		*r = (*r)[1:]
	}
	return 0, err
}

func (r *replies) CommitPrepared(ctx context.Context, id kv.TxID) (kv.Timestamp, error) {
	return r.Resolve(ctx, id)
}

func (r *replies) AbortPrepared(ctx context.Context, id kv.TxID) error {
	_, err := r.Resolve(ctx, id)
	return err
}

func TestAPreparedTransactionMustObeyItsCaller(t *testing.T) {
	unknown := &kv.UnknownError{ID: "t"}
	for _, test := range []struct {
		commit  bool
		replies replies
		outcome history.Outcome
		want    string
	}{
		{true, replies{unknown, unknown, nil}, history.OK, ""},
		{false, replies{unknown, nil}, history.Fail, ""},
		{true, replies{kv.ErrAborted}, history.Fail, "broken-promise"},
		{false, replies{kv.ErrTxDone}, history.Fail, "broken-promise"},
	} {
		synctest.Test(t, func(t *testing.T) {
			o := newOutcomes(history.NewRecorder().Log("x"))
			o.queueDecision(preparedOp{call: o.log.Invoke("insert", row(1)), output: row(1), commit: test.commit})
			if !o.decideAll(t.Context(), &test.replies) || o.log.Ops()[0].Outcome != test.outcome || strings.Join(kinds(o.found), " ") != test.want {
				t.Errorf("%+v: got %v and %v", test, o.log.Ops(), o.found)
			}
		})
	}
}

func TestResolvedOutcomesMustAgreeWithTheData(t *testing.T) {
	unknown := &kv.UnknownError{ID: "t"}
	for _, test := range []struct {
		replies replies
		data    window
		want    string
	}{
		{replies{unknown, nil}, rows(1), ""},
		{replies{kv.ErrAborted}, rows(), ""},
		{replies{nil}, rows(), "missing-row"},
		{replies{kv.ErrAborted}, rows(1), "aborted-row"},
		{replies{unknown}, rows(), "unresolved"},
		{replies{kv.ErrTooOld}, rows(), "unexpected-error unresolved"},
	} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			o := newOutcomes(history.NewRecorder().Log("x"))
			o.complete(o.log.Invoke("insert", row(1)), row(1), unknown)
			if o.resolveOne(ctx, &test.replies, time.Now()) || !o.resolveOne(ctx, &test.replies, time.Now().Add(resolveDelay)) {
				t.Error("want it resolved after the delay, and no sooner")
			}
			o.resolveAll(ctx, &test.replies)
			o.complete(o.log.Invoke("scan", rows()), test.data, nil)
			ops := o.log.Ops()
			o.applyAnswers(ops)
			if found := append(o.found, new(inserts).check(ops)...); strings.Join(kinds(found), " ") != test.want {
				t.Errorf("got %v; want %q", found, test.want)
			}
		})
	}
}
