package ctl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/txn"
)

const (
	// barWidth is the number of columns that the whole commit spans.
	barWidth = 32
	// namesTimeout bounds the request for the groups' names, which a trace can do
	// without.
	namesTimeout = 2 * time.Second
)

// Step is a step of a commit, with the name of the group that took it.
type Step struct {
	txn.Span
	Name string
}

// Trace commits like Commit, and also returns the commit's steps in the order that
// they began. A failed commit has steps too. A repeated commit has none.
func (s *Session) Trace(ctx context.Context, id txn.ID) (txn.Timestamp, []Step, error) {
	var spans []txn.Span
	at, err := s.askOutcome(ctx, id, func(ctx context.Context) (at txn.Timestamp, err error) {
		at, spans, err = s.client.Attach(id).Trace(ctx)
		return at, err
	})
	if len(spans) == 0 {
		return at, nil, err
	}
	names := s.groupNames(ctx)
	steps := make([]Step, len(spans))
	for i, span := range spans {
		steps[i] = Step{span, cmp.Or(names[span.Group], fmt.Sprintf("group %d", span.Group))}
		if span.Stage == txn.StageTimestamp {
			steps[i].Name = "catalog"
		}
	}
	slices.SortStableFunc(steps, func(a, b Step) int { return cmp.Compare(a.Start, b.Start) })
	return at, steps, err
}

func (s *Session) groupNames(ctx context.Context) map[txn.GroupID]string {
	ctx, cancel := context.WithTimeout(ctx, namesTimeout)
	defer cancel()
	names := make(map[txn.GroupID]string)
	if status, err := s.client.Status(ctx); err == nil {
		for _, g := range health.Groups(status) {
			names[g.ID] = g.Name
		}
	}
	return names
}

type traceJSON struct {
	transactionJSON
	Cause string     `json:"cause,omitempty"`
	Key   string     `json:"key,omitempty"`
	Trace []stepJSON `json:"trace"`
}

type stepJSON struct {
	Stage    txn.Stage `json:"stage"`
	Group    string    `json:"group"`
	Index    uint64    `json:"index"`
	Start    float64   `json:"start_ms"`
	Duration float64   `json:"duration_ms"`
	Failed   bool      `json:"failed"`
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

// Traced prints what Session.Trace returned: the outcome, if there is one, and
// the timeline.
func (p *Printer) Traced(at txn.Timestamp, steps []Step, failure error) error {
	result := traceJSON{Trace: []stepJSON{}}
	headline := ""
	switch {
	case failure == nil:
		result.Outcome, result.Timestamp = "committed", at
		headline = fmt.Sprintf("committed %d\n", at)
	case errors.Is(failure, txn.Aborted) || errors.Is(failure, txn.ConditionFailed):
		e := txn.AsError(failure)
		result.Outcome = "aborted"
		result.Cause = e.Cause.String()
		result.Key = txn.Escape(e.Key)
		headline = "aborted\n"
	case len(steps) == 0:
		return nil
	}
	if p.format == JSON {
		for _, s := range steps {
			result.Trace = append(result.Trace, stepJSON{s.Stage, s.Name, s.Index, milliseconds(s.Start), milliseconds(s.Duration), s.Failed})
		}
		return printJSON(p, result)
	}
	p.printf("%s", headline)
	if len(steps) == 0 {
		p.printf("no steps: the transaction had ended or been prepared earlier, or had nothing to commit\n")
		return nil
	}
	return p.table(timeline(steps))
}

func timeline(steps []Step) []string {
	total := time.Nanosecond
	for _, s := range steps {
		total = max(total, s.Start+s.Duration)
	}
	rows := []string{fmt.Sprintf("STEP\tGROUP\tINDEX\tSTART\tTOOK\t0%*s", barWidth+1, fmt.Sprintf("%.2f ms", milliseconds(total)))}
	for _, s := range steps {
		index := "-"
		if s.Index != 0 {
			index = fmt.Sprint(s.Index)
		}
		row := fmt.Sprintf("%s\t%s\t%s\t%.2f ms\t%.2f ms\t|%s| %s",
			txn.Escape([]byte(s.Stage)), s.Name, index, milliseconds(s.Start), milliseconds(s.Duration), bar(s.Span, total), remark(s.Span))
		rows = append(rows, strings.TrimSpace(row))
	}
	return rows
}

// bar draws a step's share of the total time. Every step gets at least one column.
func bar(s txn.Span, total time.Duration) string {
	from := min(max(int(s.Start*barWidth/total), 0), barWidth-1)
	to := min(max(int((s.Start+s.Duration)*barWidth/total), from+1), barWidth)
	return strings.Repeat(" ", from) + strings.Repeat("#", to-from) + strings.Repeat(" ", barWidth-to)
}

func remark(s txn.Span) string {
	passed, failed := "", "failed"
	switch s.Stage {
	case txn.StageSeal:
		failed = "refused"
	case txn.StageVote:
		passed, failed = "yes", "no"
	case txn.StageDecide:
		passed, failed = "commit", "abort"
	default:
	}
	if s.Failed {
		return failed
	}
	return passed
}
