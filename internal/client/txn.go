package client

import (
	"context"
	"errors"
	"math/rand/v2"
	"runtime"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// rollbackTime bounds a rollback that nobody needs the answer to. If it is
// lost, the transaction's lease runs out instead.
const rollbackTime = time.Second

// Txn is a handle on one transaction. Calls on it run one at a time.
//
// An owned transaction was made by this client, which keeps it alive and is
// the only one to commit it. An attached one was made by Begin, and other
// handles may be using it too.
type Txn struct {
	*lease
	client *Client
	since  txn.Timestamp // its age; zero if attached
	// memory is nil unless Update may run the transaction again.
	memory *writeMemory
	// keepOpen says that a cancelled read does not end the transaction.
	keepOpen bool

	writes   []txn.Write // not yet sent
	size     int
	hint     []byte // a key that it wrote
	place    place  // of its keys, until it has a home
	hasRead  bool
	finished bool
	stamp    txn.Timestamp // with failure, the answer to a repeated Commit
	prepared bool          // a prepare was sent, and may have held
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
	return &Txn{client: c, lease: &lease{id: id, turn: make(chan struct{}, 1)}}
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

func (c *Client) newAttempt(ctx context.Context, since txn.Timestamp, settings txnSettings) (*Txn, error) {
	s, err := c.session(ctx)
	if err != nil {
		return nil, err
	}
	if c.Now() == 0 {
		s.endpoint.skip()
		return nil, txn.Unavailable.Errorf("%s has not heard from a majority of the nodes", s.endpoint.address)
	}
	place, coordinators := c.routes.place(), s.hello.Coordinators
	if place.table != nil {
		coordinators = len(place.table.Coordinators)
	}
	place.coordinator = rand.N(max(coordinators, 1))
	t := c.Attach(txn.NewID(c.Now(), s.hello.Node, txn.Traits{Optimistic: settings.optimistic, Coordinator: place.coordinator, Owner: s.hello.Owner}))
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

func (t *Txn) usable() error {
	if t.finished {
		return txn.TxDone.Errorf("transaction %s was committed or rolled back", t.id)
	}
	if t.failure == nil && t.client.closed() {
		return errClosed
	}
	return t.failure
}

// Write buffers a copy of w, to be sent with the next call. A write that
// passes a limit is refused, and the transaction goes on without it.
func (t *Txn) Write(w txn.Write) error { return t.buffer(w, txn.Write.Clone) }

// lend is Write without the copy, for a caller that leaves w alone until the
// transaction has ended.
func (t *Txn) lend(w txn.Write) error {
	return t.buffer(w, func(w txn.Write) txn.Write { return w })
}

func (t *Txn) buffer(w txn.Write, keep func(txn.Write) txn.Write) error {
	t.lock()
	defer t.unlock()
	if err := t.usable(); err != nil {
		return err
	}
	size, err := txn.CheckWrites(t.size, w)
	if err != nil || w.Op == txn.DeleteRange && w.Range().Empty() {
		return err
	}
	w = keep(w)
	t.size = size
	t.writes = append(t.writes, w)
	if w.Op == txn.RollbackTo {
		t.hint = nil
	} else if t.owned() && w.Op.Changes() {
		// Another handle could commit an attached transaction without this write.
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

func writeRequest(ctx context.Context) func(rpc.Caller, *wire.Step) error {
	return func(node rpc.Caller, step *wire.Step) error {
		_, err := wire.Write.Call(ctx, lingering{node}, step)
		return err
	}
}

// exchange makes one request other than the commit. Any failure ends an owned
// transaction, because the writes that rode along may or may not have been taken.
func (t *Txn) exchange(ctx context.Context, request func(rpc.Caller, *wire.Step) error) error {
	buffered := len(t.writes)
	err := t.send(ctx, request)
	if err == nil {
		return nil
	}
	partly := len(t.writes) < buffered
	t.writes = nil
	if !t.owned() && (txn.CodeOf(err) == txn.NoReply || partly) {
		// The request could still arrive after later ones, or only its first
		// chunks were taken. Ending the transaction makes either harmless.
		err = t.abandon(ctx, err)
	}
	return t.fail(ctx, err)
}

// abandon aborts an attached transaction, even if ctx has ended. It returns
// cause, unless the transaction turns out to have ended otherwise.
func (t *Txn) abandon(ctx context.Context, cause error) error {
	limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*rollbackTime)
	defer cancel()
	_, err := t.client.Resolve(limited, t.id)
	switch {
	case err == nil && !t.id.ReadOnly():
		return txn.TxDone.Errorf("transaction %s has committed", t.id)
	case err == nil || txn.CodeOf(err) == txn.Aborted:
		return cause
	case txn.CodeOf(err) == txn.Denied && txn.CodeOf(cause) != txn.Denied:
		return txn.UnknownOutcome(t.id, err)
	default:
		return err
	}
}

func (t *Txn) fail(ctx context.Context, err error) error {
	code := txn.CodeOf(err)
	unanswered := code == txn.NoReply || code == txn.NotSent && t.home.Load() != nil
	switch {
	case unanswered && ctx.Err() != nil:
		err = txn.Aborted.Errorf("a request was cancelled, or ran out of time, before it was answered").Because(txn.CauseCancelled, nil)
	case unanswered:
		err = txn.Aborted.Errorf("a request was not answered: %s", txn.Detail(err))
	case code == txn.CommitUnknown && t.owned():
		// The node has lost the transaction and cannot tell how it ended. Its
		// owner can: no commit was sent, and now none will be.
		err = txn.Aborted.Errorf("it is no longer open at its node")
	case rpc.Undelivered(err):
		err = txn.Unavailable.Recode(err)
	}
	err = withContext(ctx, err)
	if t.owned() {
		t.failure = err
		t.client.leases.edit(func() { t.client.revoke(ctx, t.lease) })
	}
	return err
}

// send ships the buffered writes in chunks, the last of them with request. A
// chunk that fails stays buffered.
func (t *Txn) send(ctx context.Context, request func(rpc.Caller, *wire.Step) error) error {
	if t.memory != nil && t.hasRead {
		t.memory.note(t.writes)
	}
	for {
		chunk, rest := txn.Chunk(t.writes, txn.Write.Size)
		carrier := request
		if len(rest) > 0 {
			carrier = writeRequest(ctx)
		}
		if err := t.sendStep(ctx, chunk, carrier); err != nil {
			return err
		}
		t.writes = rest
		if len(rest) == 0 {
			return nil
		}
	}
}

func (t *Txn) sendStep(ctx context.Context, writes []txn.Write, request func(rpc.Caller, *wire.Step) error) error {
	step := &wire.Step{ID: t.id, Writes: writes}
	if t.client.closed() {
		return errClosed
	}
	if err := ctx.Err(); err != nil {
		return txn.NotSent.Errorf("the request was not sent")
	}
	if home := t.home.Load(); home != nil {
		return request(home, step)
	}
	// A node that refuses a step as NotSent has done nothing with it, so
	// another may be tried.
	step.Since = t.since
	var answer error
	err := t.client.retry(ctx, false, func() error {
		s, err := t.client.sessionAt(ctx, t.place.node())
		t.place = place{}
		if err != nil {
			return err
		}
		if t.owned() {
			t.home.Store(s)
		}
		answer = request(s, step)
		if answer == nil || txn.CodeOf(answer) != txn.NotSent {
			return nil
		}
		t.home.Store(nil)
		if ctx.Err() != nil {
			return nil // the caller gave up, which says nothing about the cluster
		}
		return answer
	})
	if err != nil {
		if txn.CodeOf(err) == txn.Internal {
			return txn.NotSent.Errorf("the request was not sent")
		}
		return err
	}
	return answer
}

func (t *Txn) finish() {
	t.finished, t.writes = true, nil
	t.client.leases.edit(func() { delete(t.client.leases.txns, t.lease) })
}

// Rollback ends the transaction without applying it. On an owned transaction
// it ignores the end of ctx, does nothing after Commit, and fails only after Prepare.
func (t *Txn) Rollback(ctx context.Context) error {
	t.lock()
	defer t.unlock()
	if !t.owned() {
		_, err := call(ctx, t.client, wire.Rollback, &wire.RollbackRequest{ID: t.id})
		return err
	}
	if t.prepared && errors.Is(t.failure, txn.CommitUnknown) {
		return txn.TxDone.Errorf("transaction %s was prepared, so a rollback does not end it; abort it by its id", t.id)
	}
	if !t.finished && t.failure == nil {
		t.release(ctx)
	}
	t.finish()
	return nil
}
