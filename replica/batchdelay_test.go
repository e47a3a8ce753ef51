package replica

import (
	"fmt"
	"testing"
	"time"
)

func TestTheBeatHoldsBackOnlyCrowdsOnABusyMachine(t *testing.T) {
	const ms = time.Millisecond
	for name, example := range map[string]struct {
		idle            bool
		commands, bytes int
		took, want      time.Duration
	}{
		"many commands":       {commands: minDelayedCommands, took: 3 * ms, want: 8 * ms},
		"quicker entries":     {commands: minDelayedCommands, took: ms, want: 2 * ms},
		"very quick entries":  {commands: minDelayedCommands, took: ms / 4},
		"a stalled disk":      {commands: minDelayedCommands, took: time.Minute, want: maxBatchDelay},
		"few commands":        {commands: minDelayedCommands - 1, took: 3 * ms},
		"large entries":       {commands: minDelayedCommands, bytes: entryBytes / 2, took: 3 * ms},
		"processors to spare": {idle: true, commands: 1000, took: 3 * ms},
	} {
		delay := batchDelay{busy: func() bool { return !example.idle }}
		var period time.Duration
		for range 10 * averagedEntries {
			period = delay.periodAfter(example.commands, example.bytes, example.took)
		}
		if period != example.want {
			t.Errorf("%s: the period is %v, want %v", name, period, example.want)
		}
	}
}

// stream proposes ten commands every millisecond, and returns how many entries they took.
func (c *cluster) stream(l *Lead, length time.Duration) Index {
	var proposals []*Proposal
	for range length / time.Millisecond {
		for range 10 {
			command := fmt.Sprint("c", len(c.acked))
			proposals = append(proposals, l.Propose([]byte(command), Prompt, nil))
			c.acked = append(c.acked, command)
		}
		time.Sleep(time.Millisecond)
	}
	for _, p := range proposals {
		_, err := p.Wait(c.Context())
		c.must(err)
	}
	return proposals[len(proposals)-1].index - proposals[0].index + 1
}

func TestABusyLeaderLogsTheSameCommandsInFewerEntries(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		l := c.lead()
		idle := c.stream(l, 400*time.Millisecond)
		c.busy.Store(true)
		// An entry takes 1 ms here, which makes a period of 2 ms.
		if busy := c.stream(l, 400*time.Millisecond); idle < 390 || busy < 195 || busy > 205 {
			c.Fatalf("%d entries when idle and %d when busy, want about 400 and 200", idle, busy)
		}
		c.converge()
	})
}

// queueMany queues enough commands for a batch delay. They are lazy, so that none
// leaves before the others have come.
func queueMany(l *Lead) {
	for range minDelayedCommands {
		l.Propose([]byte("lazy"), Lazy, nil)
	}
}

func TestOnlyAnEntryThatCanFillWaitsForTheBeat(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		l := c.lead()
		c.busy.Store(true)
		c.stream(l, 400*time.Millisecond)
		loggedAtOnce := func(before, next *Proposal) bool {
			time.Sleep(time.Microsecond)
			logged := c.nodes[1].lastIndex() > before.Index()
			_, err := next.Wait(c.Context())
			c.must(err)
			return logged
		}
		queueMany(l)
		last := l.Propose([]byte("prompt"), Prompt, nil)
		_, err := last.Wait(c.Context())
		c.must(err)
		if loggedAtOnce(last, l.Propose([]byte("late"), Prompt, nil)) {
			c.Fatal("a command after a full entry was not delayed")
		}
		queueMany(l)
		last = l.Propose([]byte("lazy"), Lazy, nil)
		own := l.Propose([]byte("own"), OwnEntry, nil)
		_, err = last.Wait(c.Context())
		c.must(err)
		if !loggedAtOnce(last, own) {
			c.Fatal("a command that no other can join was delayed")
		}
	})
}
