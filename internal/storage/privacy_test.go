package storage

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
)

func TestPebblesMessagesHoldNoKeys(t *testing.T) {
	f, err := vfs.NewMem().Create("table", vfs.WriteCategoryUnspecified)
	if err != nil {
		t.Fatal(err)
	}
	w := sstable.NewWriter(objstorageprovider.NewFileWritable(f), sstable.WriterOptions{Comparer: comparer()})
	defer func() { _ = w.Close() }()
	if err := w.Set([]byte("dhush-z"+Terminator), nil); err != nil {
		t.Fatal(err)
	}
	disorder := w.Set([]byte("dhush-a"+Terminator), nil)

	var log strings.Builder
	logger := engineLogger{logger: slog.New(slog.NewTextHandler(&log, nil))}
	logger.Errorf("background error: %s at %q", disorder, []byte("hush"))
	if text := fmt.Sprint(disorder, log.String()); strings.Contains(text, "hush") || !strings.Contains(log.String(), "increasing order") {
		t.Errorf("got %s", text)
	}
}
