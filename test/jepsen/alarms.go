package jepsen

import (
	"fmt"
	"regexp"
	"sync"
)

// alarm matches a line of a node's log that fails a run. A replica that has gone
// wrong may be refilled by its peers, and the log is then the only trace of it.
var alarm = regexp.MustCompile(`(?m)^(panic: |fatal error: |WARNING: DATA RACE|.*(the node has failed" |REPLICAS DIFFER|THIS REPLICA IS WRONG)).*`)

// alarms is a log that keeps only its first alarm. Each write must be whole lines.
type alarms struct {
	mu    sync.Mutex
	first []byte
}

func (a *alarms) Write(lines []byte) (int, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.first == nil {
		a.first = append(a.first, alarm.Find(lines)...)
	}
	return len(lines), nil
}

func (a *alarms) err() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.first == nil {
		return nil
	}
	return fmt.Errorf("the log has %q", a.first)
}
