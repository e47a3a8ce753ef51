package storage

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2"
)

// Mark records, outside the log engine, how far the engine has come. To Pebble, a
// write-ahead log that was cut short looks like an ordinary crash; a mark that
// it no longer reaches shows that synced writes are gone. Calls must not overlap.
//
// A manifest that was cut short loses older writes and keeps the newest. So each
// mark has a key of its own and deletes its predecessor, except for the first.
// A gap then lacks the first mark, or brings a deleted one back.
//
// A mark also records how far each Bolt file has come.
func (e *Engines) Mark() error {
	e.bolt.marking.Lock()
	defer e.bolt.marking.Unlock()
	e.mark++
	if err := e.writeLog(e.addMark); err != nil {
		return err
	}
	e.marked.Store(e.mark)
	return e.dir.replace(markFile, fmt.Appendf(nil, "%d\n", e.mark))
}

func (e *Engines) addMark(b *pebble.Batch) error {
	if err := e.bolt.addProgress(b); err != nil {
		return err
	}
	if err := b.Set(markKey(e.mark), nil, nil); err != nil {
		return err
	}
	if e.mark > 2 {
		return b.Delete(markKey(e.mark-1), nil)
	}
	return nil
}

// writeLog durably commits what fill puts in a batch of the log engine.
func (e *Engines) writeLog(fill func(*pebble.Batch) error) error {
	b := e.Log.NewBatch()
	defer func() { _ = b.Close() }()
	if err := fill(b); err != nil {
		return err
	}
	if err := b.Commit(pebble.Sync); err != nil {
		return err
	}
	return e.Err()
}

// Marked returns the latest mark, which no crash can take back.
func (e *Engines) Marked() uint64 { return e.marked.Load() }

func markKey(mark uint64) []byte { return Key(0, Mark, Number(mark)...) }

// loadMark finds the latest mark, or leaves zero if there is none.
func (e *Engines) loadMark() error {
	var marks []uint64
	span := KindSpan(0, Mark)
	return Walk(e.Log, span, func(key, _ []byte) error {
		if len(key) != len(markKey(0)) {
			return errors.New("a mark in the Raft log is unreadable")
		}
		e.mark = ParseNumber[uint64](key[len(span.Start):])
		marks = append(marks, e.mark)
		if marks[0] != 1 || len(marks) > 2 {
			return fmt.Errorf("the Raft log has lost synced writes: it has a gap before mark %d", e.mark)
		}
		return nil
	})
}

// checkMark fails if the log engine has not come as far as the file MARK says.
func (e *Engines) checkMark() error {
	if err := e.loadMark(); err != nil {
		return err
	}
	text, err := e.dir.read(markFile)
	if err != nil {
		return err
	}
	reached, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64)
	if err != nil {
		return errors.New(markFile + " is unreadable")
	}
	if e.mark < reached {
		return fmt.Errorf("the Raft log has lost synced writes: it ends at mark %d, and had reached %d", e.mark, reached)
	}
	e.marked.Store(e.mark)
	return nil
}
