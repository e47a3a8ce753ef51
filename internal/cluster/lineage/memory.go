package lineage

import (
	"context"
	"maps"
	"sync/atomic"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// positions is the latest position of each other node.
type positions map[txn.NodeID]position

// memory is what this node remembers of the others. A new run is stored before it
// is accepted. A mark is accepted at once, and stored by the next flush.
type memory struct {
	dir *storage.Dir
	// gone reports whether a node has left the cluster, and can be forgotten.
	gone func(txn.NodeID) bool
	// current is replaced and never changed, because each Raft message reads it.
	current atomic.Pointer[positions]

	// mu is held to replace current, and to use unstored.
	mu tasks.Mutex
	// unstored says that current has marks which the next flush must store.
	unstored bool
}

func loadMemory(dir *storage.Dir, gone func(txn.NodeID) bool) (*memory, error) {
	stored, err := storage.ReadPeers[positions](dir)
	if err != nil {
		return nil, err
	}
	if stored == nil {
		stored = &positions{}
	}
	m := &memory{dir: dir, gone: gone, mu: tasks.NewMutex()}
	m.current.Store(stored)
	return m, nil
}

func (m *memory) of(node txn.NodeID) position { return (*m.current.Load())[node] }

func (m *memory) recall(_ context.Context, h rpc.Header, _ *rpc.Empty) (*position, error) {
	return new(m.of(h.From)), nil
}

// accept takes a higher mark of the known run, or a new run in place of the position
// that the announcer has checked. It returns the position that it then remembers.
func (m *memory) accept(ctx context.Context, h rpc.Header, a *announcement) (*position, error) {
	if known := m.of(h.From); known == a.Now {
		return &known, nil
	}
	if err := m.mu.LockContext(ctx); err != nil {
		return nil, txn.NotSent.Errorf("the request was cancelled")
	}
	defer m.mu.Unlock()
	known := m.of(h.From)
	next := positions{}
	maps.Copy(next, *m.current.Load())
	next[h.From] = a.Now
	switch {
	case m.gone(h.From):
		return nil, txn.NotSent.Errorf("node %d has been removed", h.From)
	case known.Run == a.Now.Run && known.Mark < a.Now.Mark:
		m.current.Store(&next)
		m.unstored = true
	case known.Run != a.Now.Run && known == a.Checked:
		if err := m.store(next); err != nil {
			return nil, txn.Unavailable.Errorf("cannot record the run of node %d: %v", h.From, err)
		}
	}
	return new(m.of(h.From)), nil
}

// flush stores the marks that have been accepted since the last time.
func (m *memory) flush() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.unstored {
		return nil
	}
	return m.store(maps.Clone(*m.current.Load()))
}

// store makes next durable, and then current. The caller holds mu.
func (m *memory) store(next positions) error {
	maps.DeleteFunc(next, func(node txn.NodeID, _ position) bool { return m.gone(node) })
	if err := storage.WritePeers(m.dir, &next); err != nil {
		return err
	}
	m.current.Store(&next)
	m.unstored = false
	return nil
}
