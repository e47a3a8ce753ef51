package slack

// With cgo, Go cannot make a system call on all its threads. So this does the
// work of Widen before any exists, and they inherit the result.

/*
#include <sys/prctl.h>

__attribute__((constructor)) static void kvd_slacken_timers(void) {
	if (prctl(PR_GET_TIMERSLACK, 0, 0, 0, 0) == 50000) {
		prctl(PR_SET_TIMERSLACK, 500000, 0, 0, 0);
	}
}
*/
import "C"
