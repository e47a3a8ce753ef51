package metrics

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

// The Go collector's names are the library's to choose, and an update can drop one.
func TestTheRuntimeMetricsKeepTheirNames(t *testing.T) {
	page := httptest.NewRecorder()
	handler := Handler(NewRecorder(), func() Reading { return Reading{} })
	handler.ServeHTTP(page, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", nil))
	if got := page.Header().Get("Content-Type"); !strings.HasPrefix(got, "text/plain; version=0.0.4; charset=utf-8") {
		t.Errorf("the content type is %q", got)
	}
	const names = `
		gc_duration_seconds goroutines info threads
		memstats_alloc_bytes memstats_alloc_bytes_total memstats_buck_hash_sys_bytes memstats_frees_total
		memstats_gc_sys_bytes memstats_heap_alloc_bytes memstats_heap_idle_bytes memstats_heap_inuse_bytes
		memstats_heap_objects memstats_heap_released_bytes memstats_heap_sys_bytes memstats_last_gc_time_seconds
		memstats_lookups_total memstats_mallocs_total memstats_mcache_inuse_bytes memstats_mcache_sys_bytes
		memstats_mspan_inuse_bytes memstats_mspan_sys_bytes memstats_next_gc_bytes memstats_other_sys_bytes
		memstats_stack_inuse_bytes memstats_stack_sys_bytes memstats_sys_bytes`
	for name := range strings.FieldsSeq(names) {
		if !strings.Contains(page.Body.String(), "# TYPE go_"+name+" ") {
			t.Errorf("go_%s is missing", name)
		}
	}
}
