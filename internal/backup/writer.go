package backup

import (
	"encoding/binary"
	"io"

	"github.com/kvd-db/kvd/txn"
)

// Writer streams a backup. It must not be used after an error.
type Writer struct {
	out   io.Writer
	sum   checksum
	ready []byte // frames that are not yet written
	open  []byte // the rows of the next frame
	rows  uint64
}

// NewWriter starts the backup of a snapshot at the given time.
func NewWriter(out io.Writer, at txn.Timestamp) *Writer {
	w := &Writer{out: out, ready: []byte(magic)}
	w.sum.add(w.ready)
	w.frame(headFrame, binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(nil, Version), uint64(at)))
	return w
}

// Add appends a row. Rows must be added in key order.
func (w *Writer) Add(pair txn.Pair) error {
	w.open = binary.BigEndian.AppendUint32(w.open, uint32(len(pair.Key)))
	w.open = binary.BigEndian.AppendUint32(w.open, uint32(len(pair.Value)))
	w.open = append(append(w.open, pair.Key...), pair.Value...)
	w.rows++
	if len(w.open) < frameTarget {
		return nil
	}
	w.closeRows()
	return w.flush()
}

// Finish writes the remaining rows and the end frame. A file without an end frame
// cannot be restored.
func (w *Writer) Finish() error {
	if len(w.open) > 0 {
		w.closeRows()
	}
	w.frame(endFrame, binary.BigEndian.AppendUint64(nil, w.rows))
	return w.flush()
}

func (w *Writer) closeRows() {
	w.frame(rowsFrame, w.open)
	w.open = w.open[:0]
}

func (w *Writer) frame(kind frameKind, payload []byte) {
	start := len(w.ready)
	w.ready = binary.BigEndian.AppendUint32(append(w.ready, byte(kind)), uint32(len(payload)))
	w.ready = append(w.ready, payload...)
	w.sum.add(w.ready[start:])
	w.ready = binary.BigEndian.AppendUint32(w.ready, uint32(w.sum))
}

func (w *Writer) flush() error {
	_, err := w.out.Write(w.ready)
	w.ready = w.ready[:0]
	return err
}
