package storage

import (
	"errors"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	logWrites vfs.DiskWriteCategory = "pebble-wal"
	// zeroBytes is how far ahead a write-ahead log is filled.
	zeroBytes = 256 << 10
)

// zeroingFS writes zeroes ahead of the end of each write-ahead log. A sync that
// extends a file must also write its metadata, which about doubles its cost.
// Pebble takes zeroes for the end of a log.
type zeroingFS struct{ vfs.FS }

func (z zeroingFS) Unwrap() vfs.FS { return z.FS }

func (z zeroingFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := z.FS.Create(name, category)
	if err != nil || category != logWrites {
		return f, err
	}
	return &zeroingFile{File: f}, nil
}

func (z zeroingFS) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := z.FS.ReuseForWrite(from, to, category)
	if err != nil {
		return nil, err
	}
	info, err := f.Stat()
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return &zeroingFile{File: f, size: info.Size()}, nil
}

type zeroingFile struct {
	vfs.File
	written, size int64
}

func (f *zeroingFile) Write(p []byte) (int, error) {
	n, err := f.File.Write(p)
	f.written += int64(n)
	if err == nil && f.written > f.size {
		f.size = f.written + zeroBytes
		_, err = f.WriteAt(make([]byte, zeroBytes), f.written)
	}
	return n, err
}
