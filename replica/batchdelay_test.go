package replica

import (
	"fmt"
	"testing"
	"time"
)

func TestTheBeatHoldsBackOnlyCrowdsOnABusyMachine(t *testing.T) {
	const ms = time.Millisecond
	now := time.Time{}.Add(time.Hour + ms/2)
	for name, example := range map[string]struct {
		idle            bool
		commands, bytes int
		took, want      time.Duration
	}{
		"a crowd":             {commands: crowd, took: 3 * ms, want: 8*ms - ms/2},
		"quicker entries":     {commands: crowd, took: ms, want: 2*ms - ms/2},
		"very quick entries":  {commands: crowd, took: ms / 4},
		"a stalled disk":      {commands: crowd, took: time.Minute, want: maxBeat - ms/2},
		"few commands":        {commands: crowd - 1, took: 3 * ms},
		"large entries":       {commands: crowd, bytes: entryBytes / 2, took: 3 * ms},
		"processors to spare": {idle: true, commands: 1000, took: 3 * ms},
	} {
		b := beat{busy: func() bool { return !example.idle }}
		var wait time.Duration
		for range 10 * roundMemory {
			wait = b.after(example.commands, example.bytes, example.took, now)
		}
		if wait != example.want {
			t.Errorf("%s: waits %v, want %v", name, wait, example.want)
		}
	}
}

// stream proposes ten commands every millisecond, and returns how many entries they took.
func (c *cluster) stream(l *Lead, length time.Duration) Index {
	var proposals []*Proposal
	for range length / time.Millisecond {
		for range 10 {
			command := fmt.Sprint("c", len(c.acked))
			proposals, c.acked = append(proposals, l.Propose([]byte(command), Prompt, nil)), append(c.acked, command)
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
		// An entry takes 1 ms here, which makes a beat of 2.
		if busy := c.stream(l, 400*time.Millisecond); idle < 390 || busy < 195 || busy > 205 {
			c.Fatalf("%d entries when idle and %d when busy, want about 400 and 200", idle, busy)
		}
		c.converge()
	})
}

// crowdIn queues a crowd as lazy commands, so that none leaves before the others have come.
func crowdIn(l *Lead) {
	for range crowd {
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
		crowdIn(l)
		last := l.Propose([]byte("prompt"), Prompt, nil)
		_, err := last.Wait(c.Context())
		if c.must(err); loggedAtOnce(last, l.Propose([]byte("late"), Prompt, nil)) {
			c.Fatal("a command after a crowd did not wait for the beat")
		}
		crowdIn(l)
		last = l.Propose([]byte("lazy"), Lazy, nil)
		alone := l.Propose([]byte("alone"), OwnEntry, nil)
		_, err = last.Wait(c.Context())
		if c.must(err); !loggedAtOnce(last, alone) {
			c.Fatal("a command that no other can join waited for the beat")
		}
	})
}
