package storage

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2"
)

// Mark records, outside the log engine, how far that has come. To Pebble, a
// write-ahead log that was cut short looks like an ordinary crash; a mark that
// it no longer reaches shows that synced writes are gone. Calls must not overlap.
func (e *Engines) Mark() error {
	e.mark++
	if err := errors.Join(e.Log.Set(Key(0, Mark), Number(e.mark), pebble.Sync), e.Err()); err != nil {
		return err
	}
	return e.dir.replace(markFile, fmt.Appendf(nil, "%d\n", e.mark))
}

func (e *Engines) checkMark(fresh bool) (err error) {
	if fresh {
		return e.Mark()
	}
	if e.mark, err = ReadNumber[uint64](e.Log, Key(0, Mark)); err != nil {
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
	return nil
}
