package health

import (
	"fmt"
	"time"
)

// clockTolerance is well above the delay of a ping, and the second that timestamps
// run ahead after a change of leader. deploy/alerts.yml has the same number.
const clockTolerance = 5 * time.Second

// timeNote warns of timestamps that have left the clocks behind.
func (r *Report) timeNote() string {
	if r.status.TimeAhead <= clockTolerance {
		return ""
	}
	return fmt.Sprintf("timestamps are %s ahead of the clocks, which are or were wrong; they keep advancing, but do not tell the time of day", formatDuration(r.status.TimeAhead))
}

// clocksNote names the nodes whose clocks disagree with the majority's.
func (r *Report) clocksNote() string {
	var wrong []string
	for _, n := range r.status.Nodes {
		switch {
		case n.ClockSkew > clockTolerance:
			wrong = append(wrong, fmt.Sprintf("%s is %s ahead", nodeName(n.ID), formatDuration(n.ClockSkew)))
		case n.ClockSkew < -clockTolerance:
			wrong = append(wrong, fmt.Sprintf("%s is %s behind", nodeName(n.ID), formatDuration(-n.ClockSkew)))
		}
	}
	if len(wrong) == 0 {
		return ""
	}
	return "clocks disagree: " + abridge(wrong) + "; check their time service"
}

// formatDuration writes a duration that may be seconds or years.
func formatDuration(d time.Duration) string {
	const day = 24 * time.Hour
	if d >= 2*day {
		return Count(int(d.Round(day)/day), "day")
	}
	return d.Round(time.Second).String()
}
