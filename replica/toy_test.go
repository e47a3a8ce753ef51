package replica

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// gate holds up whoever passes it while it is shut.
type gate struct{ opened atomic.Pointer[chan struct{}] }

func (g *gate) shut() { g.opened.Store(new(make(chan struct{}))) }

func (g *gate) open() {
	if opened := g.opened.Swap(nil); opened != nil {
		close(*opened)
	}
}

func (g *gate) pass() {
	if opened := g.opened.Load(); opened != nil {
		<-*opened
	}
}

// toy is a Machine that appends each command to a list, so that a command which
// is lost, doubled or reordered shows. An outcome's Timestamp is the new length.
type toy struct {
	db       *pebble.DB
	length   atomic.Int64
	applied  atomic.Int64 // commands, since the node started
	pinned   atomic.Bool
	applying gate
	onLead   atomic.Pointer[func(*Lead)]
}

var toySpan = storage.Span{Start: []byte{storage.UserPrefix}, End: []byte{storage.UserPrefix + 1}}

func (*toy) Spans(pebble.Reader) ([]storage.Span, error) { return []storage.Span{toySpan}, nil }

// pinCommand keeps the log from being cut once it has been applied, as a split does.
const pinCommand = "pin"

func (m *toy) Pins() bool { return m.pinned.Load() }

func (*toy) Occupy(_ context.Context, _ []storage.Span, fn func() error) error { return fn() }

func (m *toy) Load() error {
	list, err := m.list()
	m.length.Store(int64(len(list)))
	return err
}

func (m *toy) list() (list []string, err error) {
	err = m.Comparable(m.db, func(_, value []byte) error {
		list = append(list, string(value))
		return nil
	})
	return list, err
}

func (m *toy) Apply(b *pebble.Batch, commands [][]byte) ([]txn.Outcome, error) {
	m.applying.pass()
	outcomes := make([]txn.Outcome, len(commands))
	for i, command := range commands {
		m.applied.Add(1)
		if string(command) == pinCommand {
			m.pinned.Store(true)
		}
		place := m.length.Add(1)
		outcomes[i] = txn.Outcome{Verdict: txn.Commit, Timestamp: txn.Timestamp(place)}
		if err := b.Set(fmt.Appendf(nil, "%c%08d", storage.UserPrefix, place), command, nil); err != nil {
			return nil, err
		}
	}
	return outcomes, nil
}

func (*toy) Comparable(r pebble.Reader, visit func(key, value []byte) error) error {
	return storage.Walk(r, toySpan, visit)
}

func (m *toy) Lead(l *Lead) error {
	if hook := m.onLead.Load(); hook != nil {
		(*hook)(l)
	}
	return nil
}

// stallingFS makes the syncs of write-ahead logs pass a gate.
type stallingFS struct {
	vfs.FS
	syncing *gate
}

func (fs stallingFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := fs.FS.Create(name, category)
	if err == nil && strings.HasSuffix(name, ".log") {
		f = stallingFile{f, fs.syncing}
	}
	return f, err
}

type stallingFile struct {
	vfs.File
	syncing *gate
}

func (f stallingFile) SyncData() error {
	f.syncing.pass()
	return f.File.SyncData()
}
