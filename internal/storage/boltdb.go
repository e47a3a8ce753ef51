package storage

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"runtime/debug"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"github.com/kvd-db/kvd/txn"
)

const (
	// boltStateKey is the only key in raft-boltdb's stable store. That library writes
	// one key in a transaction, so what must change together has to be one record.
	boltStateKey = "state"
	// stateIndex stands for an index in the checksum of that record. No entry has it.
	stateIndex    = 0
	checksumBytes = 4
	// boltLockTimeout bounds the wait for a file that some other program has open.
	boltLockTimeout = time.Second
)

// boltDB is one group's open Bolt file. It adds a checksum to each value that it
// stores, and checks each value that it reads. Its methods may panic on a bad page,
// and so are called through recovering.
type boltDB struct {
	group txn.GroupID
	file  *os.File
	store *raftboltdb.BoltStore // nil until start has succeeded
}

// openBoltDB opens the file, and reads nothing. Bolt would create a missing file,
// and take an empty one for new, so it is given only a file that has been checked.
func openBoltDB(path string, group txn.GroupID, flag int) (*boltDB, error) {
	file, err := os.OpenFile(path, flag, 0)
	if err != nil {
		return nil, err
	}
	return &boltDB{group: group, file: file}, nil
}

// checkLength returns the file's latest meta page and its size, unless it is cut short.
func (db *boltDB) checkLength() (_ boltMeta, size int64, _ error) {
	meta, err := readBoltMeta(db.file)
	if err != nil {
		return meta, 0, err
	}
	info, err := db.file.Stat()
	if err != nil {
		return meta, 0, err
	}
	if uint64(info.Size())/boltPageBytes < meta.pages {
		return meta, 0, fmt.Errorf("it is cut short: it has %d bytes, and should have %d pages", info.Size(), meta.pages)
	}
	return meta, info.Size(), nil
}

// checkProgress is checkLength, and also fails unless the file has come as far as it
// once had. Bolt silently goes back a transaction if its latest meta page is bad.
func (db *boltDB) checkProgress(commits uint64) (_ boltMeta, size int64, _ error) {
	meta, size, err := db.checkLength()
	if err == nil && meta.commits < commits {
		err = fmt.Errorf("it has lost synced writes: it ends at transaction %d, and had reached %d", meta.commits, commits)
	}
	return meta, size, err
}

// start hands the file to raft-boltdb. Unless readOnly is set, that commits one
// transaction.
func (db *boltDB) start(readOnly bool) (err error) {
	db.store, err = raftboltdb.New(raftboltdb.Options{Path: db.file.Name(), BoltOptions: &bbolt.Options{
		OpenFile:     func(string, int, os.FileMode) (*os.File, error) { return db.file, nil },
		PageSize:     boltPageBytes,
		ReadOnly:     readOnly,
		Timeout:      boltLockTimeout,
		NoStatistics: true,
	}})
	return err
}

func (db *boltDB) close() error {
	if db.store != nil {
		return db.store.Close()
	}
	_ = db.file.Close() // Bolt has closed it, if start has failed.
	return nil
}

// bounds reads the entries at both ends too, because only their checksums show that
// the first and the last key are right.
func (db *boltDB) bounds() (first, last uint64, err error) {
	if first, err = db.store.FirstIndex(); err != nil {
		return 0, 0, err
	}
	if last, err = db.store.LastIndex(); err != nil {
		return 0, 0, err
	}
	for _, index := range []uint64{first, last} {
		record, err := db.entry(index)
		if err != nil {
			return 0, 0, err
		}
		if record == nil && last != 0 {
			return 0, 0, errMissingEntry(index)
		}
	}
	return first, last, nil
}

func errMissingEntry(index uint64) error { return fmt.Errorf("entry %d is missing", index) }

func (db *boltDB) entry(index uint64) ([]byte, error) {
	var log raft.Log
	if err := db.store.GetLog(index, &log); errors.Is(err, raft.ErrLogNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("entry %d is unreadable", index) // The decoder's error may quote users' data.
	}
	record, intact := db.verify(index, log.Data)
	if !intact {
		return nil, fmt.Errorf("entry %d fails its checksum", index)
	}
	return record, nil
}

func (db *boltDB) append(first uint64, records [][]byte) error {
	logs := make([]*raft.Log, len(records))
	for i, record := range records {
		index := first + uint64(i)
		logs[i] = &raft.Log{Index: index, Data: db.withChecksum(index, record)}
	}
	return db.store.StoreLogs(logs)
}

// state fails if the record is missing, because a file has it from its creation.
func (db *boltDB) state() ([]byte, error) {
	value, err := db.store.Get([]byte(boltStateKey))
	if err != nil {
		return nil, fmt.Errorf("its term and vote are missing: %w", err)
	}
	record, intact := db.verify(stateIndex, value)
	if !intact {
		return nil, errors.New("the record of its term and vote fails its checksum")
	}
	return record, nil
}

func (db *boltDB) setState(record []byte) error {
	return db.store.Set([]byte(boltStateKey), db.withChecksum(stateIndex, record))
}

// checksum covers the group and the index too, so that a record fails in any place but its own.
func (db *boltDB) checksum(index uint64, record []byte) uint32 {
	place := binary.BigEndian.AppendUint32(make([]byte, 0, 12), uint32(db.group))
	place = binary.BigEndian.AppendUint64(place, index)
	table := crc32.MakeTable(crc32.Castagnoli)
	return crc32.Update(crc32.Checksum(place, table), table, record)
}

func (db *boltDB) withChecksum(index uint64, record []byte) []byte {
	value := make([]byte, 0, checksumBytes+len(record))
	value = binary.BigEndian.AppendUint32(value, db.checksum(index, record))
	return append(value, record...)
}

func (db *boltDB) verify(index uint64, value []byte) (record []byte, intact bool) {
	if len(value) < checksumBytes {
		return nil, false
	}
	record = value[checksumBytes:]
	return record, binary.BigEndian.Uint32(value) == db.checksum(index, record)
}

// recovering runs fn, and returns a panic as an error. Bolt panics on a page that it
// does not expect. It also maps its file into memory, so a bad offset is a fault.
func recovering(fn func() error) (err error) {
	before := debug.SetPanicOnFault(true)
	defer func() {
		debug.SetPanicOnFault(before)
		if cause := recover(); cause != nil {
			err = fmt.Errorf("it has a bad page: %.200v", cause)
		}
	}()
	return fn()
}
