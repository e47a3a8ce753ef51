package daemon

// With cgo, Pebble takes its blocks and memtables from malloc. glibc would give
// each thread an arena of its own and keep freed memtables in all of them, which
// about doubles what the engines hold. This runs before any thread exists.

/*
#include <malloc.h>

__attribute__((constructor)) static void kvd_tune_malloc(void) {
#ifdef __GLIBC__
	mallopt(M_ARENA_MAX, 2);
	mallopt(M_MMAP_THRESHOLD, 1 << 20);
#endif
}
*/
import "C"
