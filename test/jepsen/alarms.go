package jepsen

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
)

// alarm matches a line of a node's log that fails a run. A replica that has gone
// wrong may be refilled by its peers, and the log is then the only trace of it.
var alarm = regexp.MustCompile(`(?m)^(panic: |fatal error: |WARNING: DATA RACE|.*(the node has failed" |REPLICAS DIFFER|THIS REPLICA IS WRONG)).*`)

// firstAlarm returns the first line of a log that fails the run, or nothing. A
// node may fail as a copy only in a run that makes copies.
func (c Config) firstAlarm(log string) string {
	usesImages := slices.Contains(c.Faults, Rewind) || slices.Contains(c.Faults, Copy)
	for _, line := range alarm.FindAllString(log, -1) {
		if !usesImages || !strings.Contains(line, "it was put back to an earlier state") {
			return line
		}
	}
	return ""
}

// alarms is a log that keeps only its first alarm. Each write must be whole lines.
type alarms struct {
	config Config

	mu    sync.Mutex
	first string
}

func (a *alarms) Write(lines []byte) (int, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.first == "" {
		a.first = a.config.firstAlarm(string(lines))
	}
	return len(lines), nil
}

func (a *alarms) err() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.first == "" {
		return nil
	}
	return fmt.Errorf("the log has %q", a.first)
}
