package report

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/test/jepsen/history"
	"github.com/kvd-db/kvd/test/jepsen/workload"
)

// invented returns a run on virtual time, in which each fault slows things down.
func invented(t *testing.T, length time.Duration, faults int, pace time.Duration) (run Run) {
	synctest.Test(t, func(*testing.T) {
		r, rng := history.NewRecorder(), rand.New(rand.NewPCG(1, 2))
		names := workload.Names()
		kinds := strings.Fields("kill kill-all pause halves isolate-leader bridge one-way delay clock")
		work := func(until, latency time.Duration, outcomes ...history.Outcome) {
			for r.Now() < until {
				call := r.Log(names[rng.IntN(len(names))]).Invoke("read", nil)
				time.Sleep(time.Duration(rng.ExpFloat64() * float64(latency)))
				call.Complete(outcomes[rng.IntN(len(outcomes))], nil, nil)
			}
		}
		period := length / time.Duration(faults)
		for at := time.Duration(0); at < length; at += period {
			work(at+period/2, pace, history.OK)
			end := r.BeginFault(kinds[rng.IntN(len(kinds))], "node 1")
			work(at+period, 5*pace, history.OK, history.Fail, history.Fail, history.Info)
			end()
		}
		run = Run{Seed: 42, Command: "make jepsen SEED=42", History: r, Checks: []Check{{Name: "Replicas hash alike", Detail: "6 groups"}}}
		for _, log := range r.Logs() {
			run.Results = append(run.Results, workload.Result{Name: log.Name(), Counts: history.Count(log.Ops())})
		}
	})
	return run
}

// render leaves the page where go test -artifacts keeps it.
func render(t *testing.T, run Run) string {
	path := filepath.Join(t.ArtifactDir(), "report.html")
	if err := run.WriteFile(path); err != nil {
		t.Fatal(err)
	}
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	for _, banned := range []string{"<script", "<img", "<link", "href=", "url(", "NaN", "Inf", "ZgotmplZ"} {
		if strings.Contains(string(text), banned) {
			t.Errorf("the page holds %q", banned)
		}
	}
	return string(text)
}

func TestVerdict(t *testing.T) {
	good := []workload.Result{{Name: "bank"}}
	bad := append(good, workload.Result{Name: "append", Anomalies: []history.Anomaly{{Kind: "G2"}}})
	for want, run := range map[string]Run{
		"<h1>Passed":              {Results: good, Checks: []Check{{Name: "locks"}}},
		"append: G2":              {Results: bad},
		"A check failed: locks":   {Results: good, Checks: []Check{{Name: "locks", Err: errors.New("one is left")}}},
		"No workload was checked": {},
	} {
		text, passes := render(t, run), want == "<h1>Passed"
		if !strings.Contains(text, want) || run.Valid() != passes || strings.Contains(text, "<h1>Failed") == passes {
			t.Errorf("wrong verdict where %q is wanted", want)
		}
	}
}

func TestHostileTextStaysText(t *testing.T) {
	const hostile = `"'></text></svg></pre><script>alert(1)</script><img src=x>`
	r := history.NewRecorder()
	r.BeginFault(hostile, hostile)()
	r.Log(hostile).Invoke("read", nil).Complete(history.OK, nil, nil)
	text := render(t, Run{
		Command: hostile, Settings: []Setting{{hostile, hostile}}, History: r,
		Checks:  []Check{{hostile, hostile, errors.New(hostile)}},
		Results: []workload.Result{{Name: hostile, Anomalies: []history.Anomaly{{Kind: hostile, Explanation: hostile}}}},
	})
	if !strings.Contains(text, "&lt;script&gt;alert(1)") {
		t.Error("the text is missing")
	}
}

func TestShortRun(t *testing.T) {
	run := invented(t, 20*time.Second, 8, 5*time.Millisecond)
	run.Results[0].Anomalies = []history.Anomaly{{Kind: "G2", Explanation: "One line,\n  and another."}}
	if text := render(t, run); strings.Contains(text, "Close-ups") || !strings.Contains(text, "8 faults in 20") {
		t.Error("want 8 faults in 20 seconds, without close-ups")
	}
}

func TestLongRun(t *testing.T) {
	run := invented(t, 30*time.Minute, 1000, 40*time.Millisecond)
	if text := render(t, run); len(text) > 2<<20 || !strings.Contains(text, "28:00 to 30:00") {
		t.Errorf("want close-ups to the end in at most 2 MiB; got %d bytes", len(text))
	}
	shaded := 0
	for _, lane := range run.page().Overview.Lanes {
		shaded += strings.Count(lane.Path, "M")
	}
	if shaded != 1000 {
		t.Errorf("%d faults are shaded", shaded)
	}
}

func TestPlotsShowTheRightNumbers(t *testing.T) {
	p := page{Faults: []history.Fault{{Kind: "kill", Start: time.Second / 4, End: time.Second / 2}}}
	p.Kinds = faultKinds(p.Faults)
	var all []sample
	for _, latency := range []time.Duration{time.Second, time.Millisecond, 10 * time.Millisecond} {
		all = append(all, sample{time.Second / 20, latency, history.OK})
	}
	f := p.figure("", all, 0, time.Second)
	rate, latency := f.Plots[0], f.Plots[1]
	got := fmt.Sprintf("%s | %v %.23s | %s %s", f.Lanes[0].Path, rate.Levels, rate.Lines[2].Path, latency.Lines[0].Path, latency.Lines[2].Path)
	want := "M250.0 0v1h250.0V0z | [{150 0} {100 10} {50 20} {0 30}] M50.0 0.0h0L150.0 150.0 | M50.0 50.0h0 M50.0 100.0h0"
	if got != want || !math.IsNaN(bucket{}.quantile(1)) {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}
