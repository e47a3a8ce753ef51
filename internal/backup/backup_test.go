package backup

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/kvd-db/kvd/txn"
)

func write(t *testing.T, rows ...txn.Pair) []byte {
	t.Helper()
	var file bytes.Buffer
	w := NewWriter(&file, 42)
	for _, pair := range rows {
		if err := w.Add(pair); err != nil {
			t.Fatal(err)
		}
	}
	if err := w.Finish(); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func readAll(in io.Reader) (rows []txn.Pair, err error) {
	r, err := NewReader(in)
	if err != nil {
		return nil, err
	}
	for batch, err := range r.Batches() {
		if err != nil {
			return nil, err
		}
		rows = append(rows, batch...)
	}
	return rows, nil
}

func refused(t *testing.T, file []byte, phrase string) {
	t.Helper()
	if _, err := readAll(bytes.NewReader(file)); !errors.Is(err, txn.Invalid) || !strings.Contains(err.Error(), phrase) {
		t.Fatalf("%.200q: got %v; want %q", file, err, phrase)
	}
}

func row(key string, valueBytes int) txn.Pair {
	return txn.Pair{Key: []byte(key), Value: bytes.Repeat([]byte{0xff}, valueBytes)}
}

func TestTheLargestFrameComesBack(t *testing.T) {
	for _, want := range [][]txn.Pair{nil, {
		row("\x00", frameTarget-lengthsBytes-2), row(strings.Repeat("k", txn.MaxKeyBytes), txn.MaxValueBytes), row("\xff", 0),
	}} {
		got, err := readAll(iotest.HalfReader(bytes.NewReader(write(t, want...))))
		if err != nil || !slices.EqualFunc(got, want, func(a, b txn.Pair) bool { return bytes.Equal(a.Key, b.Key) && bytes.Equal(a.Value, b.Value) }) {
			t.Fatalf("read %d of %d rows, or other ones: %v", len(got), len(want), err)
		}
	}
}

func TestEveryCutAndEveryFlipIsRefused(t *testing.T) {
	file := write(t, row("alice", 3), row("n", 0), row("zoe", 20))
	for i := range file {
		refused(t, file[:i], "cut off")
		for _, mask := range []byte{1, 2, 4, 8, 16, 32, 64, 128, 255} {
			flipped := bytes.Clone(file)
			flipped[i] ^= mask
			refused(t, flipped, "damaged")
		}
	}
	refused(t, append(file, 0), "more follows")
	if _, err := readAll(io.MultiReader(bytes.NewReader(file), iotest.ErrReader(io.ErrClosedPipe))); !errors.Is(err, io.ErrClosedPipe) {
		t.Fatalf("got %v", err)
	}
}

func TestWholeFramesCannotBeDroppedOrMoved(t *testing.T) {
	file := write(t, row("a", frameTarget), row("b", frameTarget))
	head := len(magic) + prefixBytes + headBytes + checksumBytes
	size := prefixBytes + lengthsBytes + 1 + frameTarget + checksumBytes
	start, a, b, end := file[:head], file[head:][:size], file[head+size:][:size], file[head+2*size:]
	for _, parts := range [][][]byte{{start, a, end}, {start, b, a, end}, {start, a, a, b, end}} {
		refused(t, slices.Concat(parts...), "checksum")
	}
}

func TestWhatNoWriterOfThisVersionMakesIsRefused(t *testing.T) {
	with := func(kind frameKind, payload []byte) []byte {
		w := NewWriter(nil, 42)
		w.frame(kind, payload)
		return w.ready
	}
	refused(t, with('X', nil), "unknown kind")
	refused(t, with(rowsFrame, []byte{0, 0, 0, 1, 0, 0, 0, 1, 'k'}), "impossible length")
	refused(t, with(endFrame, binary.BigEndian.AppendUint64(nil, 1)), "counts")
	refused(t, write(t, row("b", 0), row("a", 0)), "out of order")
	refused(t, write(t, row("", 0)), "out of order")
	refused(t, []byte("key,value\n"), "not a kvd backup")

	newer := &Writer{ready: []byte(magic)}
	newer.sum.add(newer.ready)
	newer.frame(headFrame, append(binary.BigEndian.AppendUint32(nil, Version+1), "whatever it holds"...))
	refused(t, newer.ready, "use a newer kvd")
}
