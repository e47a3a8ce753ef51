package storage

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/redact"
)

// Sizes bound the engines' memory and descriptors.
type Sizes struct {
	// Cache covers blocks and memtables, for both engines.
	Cache    int64
	Memtable uint64
	// OpenFiles is how many tables each engine keeps open; zero means 1,000. With
	// the Bolt store the log engine has hardly a table, and its share goes to Bolt files.
	OpenFiles int
}

// DefaultSizes suit a server.
func DefaultSizes() Sizes { return Sizes{Cache: 128 << 20, Memtable: 16 << 20} }

// Engines are the open stores of a directory.
type Engines struct {
	Log, Data *pebble.DB

	dir         *Dir
	failStop    *failStopFS
	bolt        *boltFiles
	dataOptions *pebble.Options
	mark        uint64
	marked      atomic.Uint64 // the latest mark that is durable
}

// OpenEngines opens both engines. With fresh it starts them empty. Otherwise a
// missing engine is damage, since a member must never forget what it promised.
// fail is told of damage that is found later, and of a write that fails.
func (d *Dir) OpenEngines(fresh bool, sizes Sizes, logger *slog.Logger, fail func(error)) (*Engines, error) {
	if err := d.prepareForEngines(fresh); err != nil {
		return nil, err
	}
	failStop := newFailStopFS(zeroingFS{d.fs}, fail)
	cache := pebble.NewCache(sizes.Cache)
	defer cache.Unref()
	options := func() *pebble.Options {
		o := &pebble.Options{
			FS:                    failStop,
			Cache:                 cache,
			ErrorIfNotExists:      !fresh,
			FormatMajorVersion:    pebble.FormatTableFormatV6,
			MaxOpenFiles:          sizes.OpenFiles,
			MemTableSize:          sizes.Memtable,
			L0CompactionThreshold: 8, // twice the default, so the level below is rewritten half as often
			L0StopWritesThreshold: 64,
			Logger:                engineLogger{logger, fail},
			EventListener: &pebble.EventListener{
				DataCorruption: func(info pebble.DataCorruptionInfo) {
					fail(d.Damaged(fmt.Errorf("%s: %s", info.Path, withoutData("%v", info.Details))))
				},
			},
		}
		o.Experimental.DisableIngestAsFlushable = func() bool { return true }
		return o
	}
	e := &Engines{dir: d, failStop: failStop, bolt: newBoltFiles(sizes.OpenFiles), dataOptions: options()}
	e.dataOptions.DisableWAL = true
	e.dataOptions.Comparer = comparer()
	e.dataOptions.MemTableStopWritesThreshold = 4
	e.dataOptions.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	e.dataOptions.EnsureDefaults()

	// Entries are cut soon after they are written, and seldom read.
	logOptions := options()
	logOptions.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })

	var err error
	if e.Log, err = pebble.Open(d.join(logDir), logOptions); err != nil {
		return nil, e.openError(fresh, err)
	}
	if fresh {
		err = e.startRaftState()
	} else {
		err = e.checkRaftState()
	}
	if err == nil {
		e.Data, err = pebble.Open(d.join(dataDir), e.dataOptions)
	}
	if err != nil {
		failStop.close()
		return nil, errors.Join(e.openError(fresh, err), e.Log.Close())
	}
	if err := e.Err(); err != nil {
		return nil, errors.Join(err, e.Close())
	}
	return e, nil
}

// prepareForEngines refuses engines that must not be opened, and removes the files
// that this start must not find.
func (d *Dir) prepareForEngines(fresh bool) error {
	if fresh {
		stale := []string{incomingDir, logDir, dataDir, markFile, peersFile, faultFile}
		if d.raftStore == BoltRaftStore {
			stale = append(stale, boltDir)
		}
		return d.removeAll(stale...)
	}
	if err := d.rememberedDamage(); err != nil {
		return err
	}
	if err := d.checkEngineFormats(); err != nil {
		return err
	}
	return d.removeAll(incomingDir)
}

func (e *Engines) startRaftState() error {
	if e.RaftStore() == BoltRaftStore {
		if err := e.dir.create(e.dir.join(boltDir)); err != nil {
			return err
		}
	}
	return e.Mark()
}

// checkRaftState fails if the log engine or a Bolt file has lost synced writes.
func (e *Engines) checkRaftState() error {
	if err := e.checkMark(); err != nil {
		return err
	}
	if e.RaftStore() == BoltRaftStore {
		return e.loadBoltFiles()
	}
	return nil
}

func (e *Engines) openError(fresh bool, err error) error {
	switch {
	case e.Err() != nil:
		return e.Err()
	case fresh:
		return fmt.Errorf("creating the stores in %s: %w", e.dir.path, err)
	}
	return e.dir.Damaged(err)
}

// Err says why the disk could not be written. From then on the engines accept
// writes without storing them, so a sync counts only if Err is nil after it.
func (e *Engines) Err() error { return cmp.Or(e.dir.guard.err(), e.failStop.err()) }

// LogBytes returns the size of the log engine and of the Bolt files, if there are any.
func (e *Engines) LogBytes() uint64 {
	size := e.Log.Metrics().DiskSpaceUsage()
	for _, f := range e.bolt.all() {
		size += uint64(f.size.Load())
	}
	return size
}

// Close flushes the data, which spares the next start a replay, and closes the engines.
func (e *Engines) Close() error {
	e.failStop.close()
	for _, f := range e.bolt.all() {
		e.bolt.retire(f)
	}
	var flushErr, markErr error
	if e.Err() == nil {
		flushErr = e.Data.Flush()
		markErr = e.Mark() // The mark is about the log, and holds whether or not the data is flushed.
	}
	return errors.Join(flushErr, markErr, e.Data.Close(), e.Log.Close())
}

// withoutData formats a message of Pebble's, which marks the arguments that
// cannot hold keys or values, and leaves the others out.
func withoutData(format string, args ...any) string {
	return redact.Sprintf(format, args...).Redact().StripMarkers()
}

type engineLogger struct {
	logger *slog.Logger
	fail   func(error)
}

func (l engineLogger) Infof(format string, args ...any) {
	l.logger.Debug("storage", "detail", withoutData(format, args...))
}

func (l engineLogger) Errorf(format string, args ...any) {
	l.logger.Error("storage", "detail", withoutData(format, args...))
}

// Fatalf must not return: Pebble would carry on from a broken invariant.
// Failed writes do not come here: see failStopFS.
func (l engineLogger) Fatalf(format string, args ...any) {
	err := errors.New("storage failed: " + withoutData(format, args...))
	l.fail(err)
	panic(err)
}
