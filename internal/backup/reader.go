package backup

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/kvd-db/kvd/txn"
)

// Reader reads a backup one frame at a time. A fault of the file is reported as
// txn.Invalid. The messages give offsets, and never keys or values.
type Reader struct {
	// Timestamp is the time of the snapshot that the backup holds.
	Timestamp txn.Timestamp

	in            io.Reader
	sum           checksum
	offset, start int64 // of the next byte, and of the latest frame
	rows          uint64
	lastKey       []byte
}

// NewReader reads and checks the magic and the head frame.
func NewReader(in io.Reader) (*Reader, error) {
	r := &Reader{in: in}
	first, err := r.read(len(magic))
	if !bytes.HasPrefix([]byte(magic), first) {
		return nil, txn.Invalid.Errorf("the file is not a kvd backup, or its start is damaged; if it is compressed, unpack it first")
	}
	if err != nil {
		return nil, err
	}
	r.sum.add(first)
	kind, head, err := r.frame()
	switch {
	case err != nil:
		return nil, err
	case kind != headFrame || len(head) < versionBytes:
		return nil, r.damaged("is not a head")
	}
	version := binary.BigEndian.Uint32(head)
	if version > Version {
		return nil, txn.Invalid.Errorf("the backup has format %d, and this kvd knows formats up to %d; use a newer kvd", version, Version)
	}
	if version == 0 || len(head) != headBytes {
		return nil, r.damaged("is not a head")
	}
	r.Timestamp = txn.Timestamp(binary.BigEndian.Uint64(head[versionBytes:]))
	return r, nil
}

// Batches yields the rows in key order, a few MiB at most at a time. The backup
// is known to be whole only when the loop ends without an error.
func (r *Reader) Batches() iter.Seq2[[]txn.Pair, error] {
	return func(yield func([]txn.Pair, error) bool) {
		for {
			var batch []txn.Pair
			kind, payload, err := r.frame()
			switch {
			case err != nil:
			case kind == rowsFrame:
				batch, err = r.parseRows(payload)
			case kind == endFrame:
				if err = r.checkEnd(payload); err == nil {
					return
				}
			default:
				err = r.damaged("is of an unknown kind")
			}
			if !yield(batch, err) || err != nil {
				return
			}
		}
	}
}

func (r *Reader) parseRows(payload []byte) (batch []txn.Pair, err error) {
	for len(payload) >= lengthsBytes {
		keyBytes, valueBytes := binary.BigEndian.Uint32(payload), binary.BigEndian.Uint32(payload[4:])
		row := payload[lengthsBytes:]
		if keyBytes > txn.MaxKeyBytes || valueBytes > txn.MaxValueBytes || int(keyBytes+valueBytes) > len(row) {
			break
		}
		pair := txn.Pair{Key: row[:keyBytes], Value: row[keyBytes:][:valueBytes]}
		if bytes.Compare(pair.Key, r.lastKey) <= 0 {
			return nil, r.damaged("has keys out of order")
		}
		batch = append(batch, pair)
		r.lastKey = pair.Key
		payload = row[keyBytes+valueBytes:]
	}
	if len(payload) > 0 {
		return nil, r.damaged("has a row of an impossible length")
	}
	r.rows += uint64(len(batch))
	return batch, nil
}

func (r *Reader) checkEnd(payload []byte) error {
	if !bytes.Equal(payload, binary.BigEndian.AppendUint64(nil, r.rows)) {
		return r.damaged("counts other rows than the file holds")
	}
	switch more, err := r.read(1); {
	case len(more) > 0:
		return r.damaged("is the end, but more follows")
	case errors.Is(err, txn.Invalid): // the input ends here, as it should
		return nil
	default:
		return err
	}
}

func (r *Reader) frame() (frameKind, []byte, error) {
	r.start = r.offset
	prefix, err := r.read(prefixBytes)
	if err != nil {
		return 0, nil, err
	}
	length := binary.BigEndian.Uint32(prefix[1:])
	if length > maxPayload {
		return 0, nil, r.damaged("has an impossible length")
	}
	rest, err := r.read(int(length) + checksumBytes)
	if err != nil {
		return 0, nil, err
	}
	payload, stored := rest[:length], rest[length:]
	r.sum.add(prefix)
	r.sum.add(payload)
	if r.sum != checksum(binary.BigEndian.Uint32(stored)) {
		return 0, nil, r.damaged("fails its checksum")
	}
	return frameKind(prefix[0]), payload, nil
}

// read returns n bytes, or fewer and an error.
func (r *Reader) read(n int) ([]byte, error) {
	data := make([]byte, n)
	n, err := io.ReadFull(r.in, data)
	r.offset += int64(n)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = txn.Invalid.Errorf("the backup is cut off or damaged: it stops after %d bytes, without its end; use another copy", r.offset)
	} else if err != nil {
		err = fmt.Errorf("reading the backup: %w", err)
	}
	return data[:n], err
}

func (r *Reader) damaged(how string) error {
	return txn.Invalid.Errorf("the backup is damaged: the frame at byte %d %s; use another copy", r.start, how)
}
