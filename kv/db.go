package kv

import (
	"context"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

// DB is a connection to a cluster. It is safe for concurrent use, and one is
// enough for a program.
type DB struct {
	client *client.Client
}

// Open connects to the cluster at the given HOST:PORT endpoints. One endpoint that
// answers is enough. Open fails with ErrUnavailable if none answers in three seconds.
//
// The DB stays with the cluster that most of the endpoints belong to, and refuses a
// node of any other. It also connects to the other nodes of that cluster, unless
// OnlyEndpoints is given. The context bounds only Open itself.
func Open(ctx context.Context, endpoints []string, options ...Option) (*DB, error) {
	var settings client.Settings
	for _, option := range options {
		settings.Apply(option)
	}
	c, err := client.Open(ctx, endpoints, settings)
	if err != nil {
		return nil, err
	}
	return &DB{client: c}, nil
}

// Close rolls back open transactions and stops every goroutine of the DB.
// Later calls fail with ErrClosed.
func (db *DB) Close() error { return db.client.Close() }

// Get returns the latest value of key, or ErrNotFound. It takes no lock.
func (db *DB) Get(ctx context.Context, key []byte) ([]byte, error) {
	value, err := db.client.Get(ctx, key)
	return single([]txn.Value{value}, err)
}

// Put sets key to value in a transaction of its own, and returns the commit timestamp.
// The options make the write conditional. Put retries and fails as Update does.
func (db *DB) Put(ctx context.Context, key, value []byte, options ...WriteOption) (Timestamp, error) {
	return committed(db.client.Apply(ctx, write(txn.Write{Op: txn.Put, Key: key, Value: value}, options)))
}

// Delete removes key in a transaction of its own, and returns the commit timestamp.
// A missing key is not an error, unless an option requires the key. Delete retries and
// fails as Update does.
func (db *DB) Delete(ctx context.Context, key []byte, options ...WriteOption) (Timestamp, error) {
	return committed(db.client.Apply(ctx, write(txn.Write{Op: txn.Delete, Key: key}, options)))
}

// Add adds delta to the number at key in a transaction of its own, and returns the
// commit timestamp. See [Tx.Add] for how numbers are stored. Add retries and fails as
// Update does.
func (db *DB) Add(ctx context.Context, key []byte, delta int64, options ...WriteOption) (Timestamp, error) {
	return committed(db.client.Apply(ctx, write(txn.Write{Op: txn.Add, Key: key, Delta: delta}, options)))
}

// DeleteRange removes the keys of r in a transaction of its own, and returns the commit
// timestamp. It retries and fails as Update does.
func (db *DB) DeleteRange(ctx context.Context, r Range) (Timestamp, error) {
	return db.Update(ctx, func(tx *Tx) error { return tx.DeleteRange(r) })
}

// Update runs fn in a transaction, commits it, and returns the commit timestamp. fn
// must not call Commit, Rollback or Prepare.
//
// If the transaction is aborted, as it may be by a conflict, Update runs fn again, until
// ctx ends. So fn should have no effects outside tx. A later run reads the keys that
// earlier runs wrote as if with ForUpdate, unless the transaction is Optimistic. A
// failed condition is not retried.
//
// If fn returns an error, Update rolls the transaction back and returns that error. It
// first checks that what fn read was current, and runs fn again if it was not. A panic
// rolls back too.
//
// The writes are applied at most once. If the outcome cannot be learned before ctx
// ends, the error is an *UnknownError. After any other error, nothing was applied.
func (db *DB) Update(ctx context.Context, fn func(tx *Tx) error, options ...TxOption) (Timestamp, error) {
	var fnErr error
	at, err := db.client.Update(ctx, func(t *client.Txn) error {
		fnErr = fn(&Tx{txn: t, managed: true})
		return fnErr
	}, transaction(options)...)
	if fnErr != nil && err != nil {
		// No commit was sent, so an unknown outcome in err is about another transaction.
		return 0, err
	}
	return committed(at, err)
}

// Begin opens a transaction, which the caller must end with Commit or Rollback. It is
// never retried: after ErrAborted, the caller may begin a new one. The context bounds
// only Begin itself.
//
// Without an IdleTimeout, the transaction stays open for as long as the DB does. If the
// program drops a Tx that is not prepared, the transaction is rolled back once the
// garbage collector has noticed, which can take minutes.
func (db *DB) Begin(ctx context.Context, options ...TxOption) (*Tx, error) {
	t, err := db.client.NewTxn(ctx, transaction(options)...)
	if err != nil {
		return nil, err
	}
	return &Tx{txn: t}, nil
}

// View runs fn once, on a snapshot of the present, and returns fn's error. The snapshot
// has every transaction that committed before View was called. It takes no locks, so it
// neither blocks nor aborts any writer.
func (db *DB) View(ctx context.Context, fn func(s *Snapshot) error) error {
	return db.view(ctx, 0, fn)
}

// ViewAt is like View, but reads the store as it was at a past timestamp, such as one
// that a commit returned. It fails with ErrTooOld for a time before the history that the
// cluster keeps, and with ErrInvalid for a time in the future.
func (db *DB) ViewAt(ctx context.Context, at Timestamp, fn func(s *Snapshot) error) error {
	if at <= 0 {
		return txn.TooOld.Errorf("timestamp %d is before all history", at)
	}
	return db.view(ctx, at, fn)
}

func (db *DB) view(ctx context.Context, at Timestamp, fn func(s *Snapshot) error) error {
	s, err := db.client.Snapshot(ctx, txn.Timestamp(at))
	if err != nil {
		return err
	}
	defer s.Close()
	return fn(&Snapshot{snapshot: s})
}

// Resolve finds out how a transaction ended. If the transaction has committed, Resolve
// returns the commit timestamp. Otherwise it makes sure that the transaction never
// commits, even if it is still open, and returns ErrAborted. It is safe to repeat, from
// any client.
//
// Outcomes are kept for at least ten minutes. After that, the error may be ErrTooOld.
// The error is an *UnknownError if the cluster cannot be asked, or if Tx.Prepare has
// prepared the transaction: only CommitPrepared or AbortPrepared can then decide it.
func (db *DB) Resolve(ctx context.Context, id TxID) (Timestamp, error) {
	parsed, err := txn.ParseID(string(id))
	if err != nil {
		return 0, err
	}
	return committed(db.client.Resolve(ctx, parsed))
}
