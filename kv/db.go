// Package kv is the Go client of kvd, a transactional key-value store.
//
// Every transaction, snapshot and single-key call is strictly serializable,
// across shards, and a commit that returns is on the disks of a majority.
//
//	db, err := kv.Open(ctx, []string{"127.0.0.1:7400"})
//	...
//	_, err = db.Update(ctx, func(tx *kv.Tx) error {
//		value, err := tx.Get(ctx, []byte("alice"), kv.ForUpdate())
//		if err != nil {
//			return err
//		}
//		return tx.Put([]byte("zoe"), value)
//	})
//
// Keys are 1 byte to 16 KiB, values up to 4 MiB, and a transaction writes up to
// 64 MiB. Slices passed in are copied, and slices returned are the caller's.
//
// Calls ride out elections and lost nodes. They keep trying an unavailable
// cluster until their context ends or, if it has no deadline, for 30 seconds.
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

// Open connects to the cluster at the given HOST:PORT endpoints, any one of
// which is enough. It fails with ErrUnavailable if none answers in three
// seconds. The DB stays with the cluster that most of them belong to, and
// refuses a node of any other.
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

// Put sets key to value in a transaction of its own.
func (db *DB) Put(ctx context.Context, key, value []byte, options ...WriteOption) (Timestamp, error) {
	return committed(db.client.Apply(ctx, write(txn.Write{Op: txn.Put, Key: key, Value: value}, options)))
}

// Delete removes key, if it exists, in a transaction of its own.
func (db *DB) Delete(ctx context.Context, key []byte, options ...WriteOption) (Timestamp, error) {
	return committed(db.client.Apply(ctx, write(txn.Write{Op: txn.Delete, Key: key}, options)))
}

// Add is Tx.Add in a transaction of its own.
func (db *DB) Add(ctx context.Context, key []byte, delta int64, options ...WriteOption) (Timestamp, error) {
	return committed(db.client.Apply(ctx, write(txn.Write{Op: txn.Add, Key: key, Delta: delta}, options)))
}

// DeleteRange removes the keys of r in a transaction of its own.
func (db *DB) DeleteRange(ctx context.Context, r Range) (Timestamp, error) {
	return db.Update(ctx, func(tx *Tx) error { return tx.DeleteRange(r) })
}

// Update runs fn in a transaction and commits it. After a definite abort it
// runs fn again, until ctx ends, so fn should have no effects outside tx. A rerun
// reads what earlier runs wrote as if with ForUpdate, unless it is Optimistic.
//
// If fn returns an error, the transaction is rolled back and Update returns
// that error, but only after checking that what fn read was current: otherwise
// fn runs again. A panic rolls back too.
//
// The writes are applied at most once. If the outcome cannot be learned before
// ctx ends, the error is an *UnknownError.
func (db *DB) Update(ctx context.Context, fn func(tx *Tx) error, options ...TxOption) (Timestamp, error) {
	var own error
	stamp, err := db.client.Update(ctx, func(t *client.Txn) error {
		own = fn(&Tx{txn: t, managed: true})
		return own
	}, transaction(options)...)
	if own != nil && err != nil {
		return 0, err // no commit was sent, so any unknown outcome in it is fn's own
	}
	return committed(stamp, err)
}

// Begin opens a transaction, which the caller must Commit or Rollback. It is
// never retried, and without an IdleTimeout it stays open for as long as the DB
// does. If the program drops it unprepared, it is rolled back once the garbage
// collector has found that out, which can take minutes.
func (db *DB) Begin(ctx context.Context, options ...TxOption) (*Tx, error) {
	t, err := db.client.NewTxn(ctx, transaction(options)...)
	if err != nil {
		return nil, err
	}
	return &Tx{txn: t}, nil
}

// View runs fn on a snapshot of the present. It takes no locks, and fn runs once.
func (db *DB) View(ctx context.Context, fn func(s *Snapshot) error) error {
	return db.view(ctx, 0, fn)
}

// ViewAt runs fn on a snapshot of the past. It fails with ErrTooOld beyond the
// cluster's history, and with ErrInvalid for a time in the future.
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

// Resolve settles a transaction: it returns the commit timestamp, or makes sure
// that the transaction never commits and returns ErrAborted. Outcomes are kept
// for at least ten minutes; after that the error may be ErrTooOld. If the
// cluster cannot be asked, or the transaction is prepared, the error is an *UnknownError.
func (db *DB) Resolve(ctx context.Context, id TxID) (Timestamp, error) {
	parsed, err := txn.ParseID(string(id))
	if err != nil {
		return 0, err
	}
	return committed(db.client.Resolve(ctx, parsed))
}
