package client

import (
	"context"
	"math/rand/v2"
	"runtime"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// rollbackTime bounds a rollback whose answer nobody needs. If the rollback is
// lost, the transaction's lease runs out instead.
const rollbackTime = time.Second

// Txn is a handle on one transaction, owned or attached. Calls on it run one at
// a time. Its states are in commit.go.
type Txn struct {
	*lease
	client *Client
	// since is the age of an owned transaction, and zero for an attached one.
	since txn.Timestamp
	// memory is nil unless Update may run the transaction again.
	memory *writeMemory
	// keepOpen says that a cancelled read does not end the transaction.
	keepOpen bool

	writes      []txn.Write // buffered, and not yet sent
	size        int         // of all its writes, sent or not
	hint        []byte      // a key that it wrote, which tells a resolve where to ask
	place       place       // the shards of its keys, by which its home is chosen
	hasRead     bool
	committedAt txn.Timestamp // set in stateCommitted
}

// Begin opens a transaction that lives on a node until it ends or idles.
func (c *Client) Begin(ctx context.Context, req wire.BeginRequest) (txn.ID, error) {
	reply, err := call(ctx, c, wire.Begin, &req)
	if err != nil {
		return txn.ID{}, err
	}
	return reply.ID, nil
}

// Attach returns a handle on a transaction that Begin opened.
func (c *Client) Attach(id txn.ID) *Txn {
	return &Txn{client: c, lease: &lease{id: id, mu: tasks.NewMutex()}}
}

// TxnOption changes how an owned transaction works.
type TxnOption func(*txnSettings)

type txnSettings struct {
	optimistic  bool
	keepOpen    bool
	idleTimeout time.Duration
}

// Optimistic is the TxnOption that reads from a snapshot, and validates at commit.
func Optimistic(s *txnSettings) { s.optimistic = true }

// KeepOpenOnCancel is the TxnOption under which a cancelled read does not end the transaction.
func KeepOpenOnCancel(s *txnSettings) { s.keepOpen = true }

// IdleTimeout aborts a transaction that goes unused for d. Zero means no limit.
func IdleTimeout(d time.Duration) TxnOption {
	return func(s *txnSettings) { s.idleTimeout = d }
}

func newTxnSettings(options []TxnOption) (txnSettings, error) {
	var s txnSettings
	for _, option := range options {
		option(&s)
	}
	if s.idleTimeout < 0 {
		return s, txn.Invalid.Errorf("the idle timeout is %v; it must not be negative", s.idleTimeout)
	}
	return s, nil
}

// NewTxn returns an owned transaction. The cluster hears of it with its first
// read or its commit. It is rolled back if it becomes unreachable while open.
func (c *Client) NewTxn(ctx context.Context, options ...TxnOption) (*Txn, error) {
	settings, err := newTxnSettings(options)
	if err != nil {
		return nil, err
	}
	var t *Txn
	err = c.retry(ctx, false, func() error {
		t, err = c.newAttempt(ctx, 0, settings)
		return err
	})
	if err != nil {
		return nil, err
	}
	runtime.AddCleanup(t, markDropped, &t.dropped)
	return t, nil
}

// newAttempt returns an owned transaction with a new id. Its age is since or, if
// since is zero, the present.
func (c *Client) newAttempt(ctx context.Context, since txn.Timestamp, settings txnSettings) (*Txn, error) {
	s, err := c.session(ctx)
	if err != nil {
		return nil, err
	}
	if c.Now() == 0 {
		s.endpoint.markFailed()
		return nil, txn.Unavailable.Errorf("%s has not heard from a majority of the nodes", s.endpoint.address)
	}
	place := c.routes.place()
	coordinators := s.hello.Coordinators
	if place.table != nil {
		coordinators = len(place.table.Coordinators)
	}
	place.coordinator = rand.N(max(coordinators, 1))
	traits := txn.Traits{Optimistic: settings.optimistic, Coordinator: place.coordinator, Owner: s.hello.Owner}
	t := c.Attach(txn.NewID(c.Now(), s.hello.Node, traits))
	t.since = since
	if since == 0 {
		t.since = c.clock.age(t.id.Birth())
	}
	t.place = place
	t.keepOpen = settings.keepOpen
	t.idleTimeout = settings.idleTimeout
	t.touch()
	c.leases.edit(func() { c.leases.txns[t.lease] = struct{}{} })
	return t, nil
}

// ID names the transaction.
func (t *Txn) ID() txn.ID { return t.id }

func (t *Txn) owned() bool { return t.since != 0 }

// usable returns an error unless the transaction takes reads and writes.
func (t *Txn) usable() error {
	switch {
	case t.state.ended():
		return txn.TxDone.Errorf("transaction %s was committed or rolled back", t.id)
	case t.state == stateFailed:
		return t.failure
	case t.client.closed():
		return errClosed
	}
	return nil
}

// Write buffers a copy of w, to be sent with the next call. A write that
// passes a limit is refused, and the transaction goes on without it.
func (t *Txn) Write(w txn.Write) error { return t.buffer(w, txn.Write.Clone) }

// writeAll buffers the writes without copying them. The caller must not change
// them until the transaction has ended.
func (t *Txn) writeAll(writes []txn.Write) error {
	for _, w := range writes {
		if err := t.buffer(w, func(w txn.Write) txn.Write { return w }); err != nil {
			return err
		}
	}
	return nil
}

func (t *Txn) buffer(w txn.Write, keep func(txn.Write) txn.Write) error {
	t.lock()
	defer t.unlock()
	if err := t.usable(); err != nil {
		return err
	}
	size, err := txn.CheckWrites(t.size, w)
	if err != nil {
		return err
	}
	if w.Op == txn.DeleteRange && w.Range().Empty() {
		return nil
	}
	w = keep(w)
	t.size = size
	t.writes = append(t.writes, w)
	if w.Op == txn.RollbackTo {
		t.hint = nil
	} else if t.owned() && w.Op.Changes() {
		// An attached transaction has no hint, since another handle could commit it
		// without this write.
		t.hint = w.Key
		t.place.add(w.Key)
	}
	return nil
}

// Flush sends the buffered writes.
func (t *Txn) Flush(ctx context.Context) error {
	t.lock()
	defer t.unlock()
	if err := t.usable(); err != nil {
		return err
	}
	return t.exchange(ctx, writeRequest(ctx))
}
