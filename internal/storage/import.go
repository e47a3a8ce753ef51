package storage

import (
	"bytes"
	"context"
	"fmt"

	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// importFileBytes bounds a table, whose index and filter are built in memory.
const importFileBytes = 32 << 20

// Import replaces whole spans of the data engine in one atomic step. The new
// contents go to table files as they arrive, so their size costs no memory.
type Import struct {
	engines *Engines
	dir     string
	spans   []Span // still to fill; the first one's Start is where the open table starts
	table   *sstable.Writer
	written int
	last    []byte
	paths   []string
}

// NewImport starts replacing spans, which are in order and do not overlap. The
// name keeps it apart from other imports in progress.
func (e *Engines) NewImport(name string, spans []Span) (*Import, error) {
	i := &Import{engines: e, dir: e.dir.fs.PathJoin(e.dir.join(incomingDir), name), spans: append([]Span(nil), spans...)}
	if err := e.dir.fs.MkdirAll(i.dir, 0o700); err != nil {
		return nil, err
	}
	return i, nil
}

// Add appends a key, which must follow the previous one and be in a span.
func (i *Import) Add(key, value []byte) error {
	for len(i.spans) > 0 && bytes.Compare(key, i.spans[0].End) >= 0 {
		if err := i.finishSpan(); err != nil {
			return err
		}
	}
	if len(i.spans) == 0 || bytes.Compare(key, i.spans[0].Start) < 0 || bytes.Compare(key, i.last) <= 0 {
		return fmt.Errorf("an imported key of %d bytes is out of order or out of range", len(key))
	}
	// Pebble wants a table's bounds to fall between keys, not between versions.
	if prefix := key[:split(key)]; i.written >= importFileBytes && bytes.Compare(prefix, i.last) > 0 {
		if err := i.finishTable(bytes.Clone(prefix)); err != nil {
			return err
		}
	}
	if err := i.openTable(); err != nil {
		return err
	}
	i.written += len(key) + len(value)
	i.last = append(i.last[:0], key...)
	return i.table.Set(key, value)
}

func (i *Import) openTable() error {
	if i.table != nil {
		return nil
	}
	e := i.engines
	path := e.dir.fs.PathJoin(i.dir, fmt.Sprintf("%d.sst", len(i.paths)))
	f, err := e.dir.fs.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	i.paths = append(i.paths, path)
	i.table = sstable.NewWriter(objstorageprovider.NewFileWritable(f), e.dataOptions.MakeWriterOptions(0, e.Data.TableFormat()))
	return nil
}

// finishTable closes the open table, which also deletes the old keys up to end.
func (i *Import) finishTable(end []byte) error {
	if err := i.openTable(); err != nil {
		return err
	}
	if err := i.table.DeleteRange(i.spans[0].Start, end); err != nil {
		return err
	}
	err := i.table.Close()
	i.table = nil
	i.written = 0
	i.spans[0].Start = end
	return err
}

func (i *Import) finishSpan() error {
	err := i.finishTable(i.spans[0].End)
	i.spans = i.spans[1:]
	return err
}

// Commit makes the new contents visible and durable.
func (i *Import) Commit() error {
	for len(i.spans) > 0 {
		if err := i.finishSpan(); err != nil {
			return err
		}
	}
	// The tables are durable at once, so the writes by which another group gave up
	// their keys must be durable first.
	if err := i.engines.Data.Flush(); err != nil {
		return err
	}
	return i.engines.Data.Ingest(context.Background(), i.paths)
}

// Close removes the import's files, committed or not.
func (i *Import) Close() error {
	if i.table != nil {
		_ = i.table.Close() // the file is about to be removed
	}
	return i.engines.dir.fs.RemoveAll(i.dir)
}
