package history

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

type literal string

func (l literal) AppendEDN(b []byte) []byte { return append(b, l...) }

func TestFileFormat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := NewRecorder()
		log := r.Log("append")
		first := log.Invoke("txn", literal("[[:r 9 nil]]"))
		second := log.Invoke("txn", literal("[[:append 7 2]]"))
		time.Sleep(250)
		first.Complete(OK, literal("[[:r 9 [1 4]]]"), nil)
		second.Complete(Info, nil, errors.New("a \"b\"\\\n\x1b\xff"))
		r.Log("append").Invoke("txn", nil).Complete(Fail, nil, nil)
		log.Invoke("txn", nil)
		log.Invoke("txn", nil)
		dir := t.TempDir()
		err := r.WriteFiles(dir)
		got, readErr := os.ReadFile(filepath.Join(dir, "append.edn"))
		want := `{:index 0 :time 0 :process 0 :type :invoke :f :txn :value [[:r 9 nil]]}
{:index 1 :time 0 :process 1 :type :invoke :f :txn :value [[:append 7 2]]}
{:index 2 :time 250 :process 0 :type :ok :f :txn :value [[:r 9 [1 4]]]}
{:index 3 :time 250 :process 1 :type :info :f :txn :value [[:append 7 2]] :error "a \"b\"\\\u000a\u001b` + "\ufffd" + `"}
{:index 4 :time 250 :process 0 :type :invoke :f :txn :value nil}
{:index 5 :time 250 :process 0 :type :fail :f :txn :value nil}
{:index 6 :time 250 :process 0 :type :invoke :f :txn :value nil}
{:index 7 :time 250 :process 2 :type :invoke :f :txn :value nil}
`
		if err != nil || string(got) != want {
			t.Fatalf("got %v, %v and\n%s", err, readErr, got)
		}
		if got := Count(log.Ops()); got != (Counts{OK: 1, Fail: 1, Info: 3}) {
			t.Errorf("got %+v", got)
		}
	})
}

func TestAProcessDoesOneThingAtATimeAndNothingAfterInfo(t *testing.T) {
	log := NewRecorder().Log("x")
	log.limit = 2000
	var workers sync.WaitGroup
	for range 8 {
		workers.Go(func() {
			for i := 0; !log.Full(); i++ {
				log.Invoke("f", nil).Complete(Outcome(i%3), nil, nil)
			}
		})
	}
	workers.Wait()
	ops, last := log.Ops(), map[Process]Op{}
	for _, op := range ops {
		if before, ok := last[op.Process]; ok && (before.Outcome == Info || before.Completed > op.Invoked) {
			t.Fatalf("process %d ran %v and then %v", op.Process, before, op)
		}
		last[op.Process] = op
	}
	if len(ops) < 2000 || len(ops) >= 2008 || log.Latest() != Index(2*len(ops)-1) {
		t.Errorf("%d operations, up to index %d", len(ops), log.Latest())
	}
}

func TestFaultIntervals(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := NewRecorder()
		end := r.BeginFault("kill", "n1")
		time.Sleep(time.Second)
		end()
		r.BeginFault("pause", "n2")
		time.Sleep(time.Second)
		end()
		want := []Fault{{"kill", "n1", 0, time.Second}, {"pause", "n2", time.Second, 2 * time.Second}}
		if got := r.Faults(); !slices.Equal(got, want) {
			t.Errorf("got %v", got)
		}
	})
}

func TestAFloodOfOneKindDoesNotHideAnother(t *testing.T) {
	var found Anomalies
	for range 100 {
		found.Addf("G2", "again")
	}
	found.Addf("G0", "once")
	if len(found) != maxPerKind+1 || found[maxPerKind].Kind != "G0" {
		t.Errorf("got %v", found)
	}
}
