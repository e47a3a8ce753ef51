package replica

import (
	"testing"
	"time"
)

// Both followers answer at the same instant here. If each took the other for the
// quicker one, both would rest, and the next commit would wait for that to end.
func TestFollowersThatAnswerTogetherDoNotBothRest(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		l := c.lead()
		for range 3000 {
			time.Sleep(2 * restPeriod)
			c.write(l, 1, 0)
			start := time.Now()
			c.write(l, 1, 0)
			if time.Since(start) > 3*latency {
				c.Fatalf("a commit took %v", time.Since(start))
			}
		}
	})
}
