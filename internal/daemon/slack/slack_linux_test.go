package slack

import (
	"runtime"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

func TestNoThreadKeepsTheDefaultSlack(t *testing.T) {
	Widen()
	const threads = 8
	var locked, done sync.WaitGroup
	locked.Add(threads)
	for range threads {
		done.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			locked.Done()
			locked.Wait()
			if slack, err := unix.PrctlRetInt(unix.PR_GET_TIMERSLACK, 0, 0, 0, 0); err != nil || slack == defaultSlackNanos {
				t.Errorf("a thread's slack is %d ns (%v)", slack, err)
			}
		})
	}
	done.Wait()
}
