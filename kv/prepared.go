package kv

import (
	"context"
	"errors"

	"github.com/kvd-db/kvd/txn"
)

// Prepare is the first phase of somebody else's two-phase commit. If it returns
// nil, the transaction is durable and can no longer fail. It then survives every
// restart and never times out, until Commit, DB.CommitPrepared or
// DB.AbortPrepared ends it. Meanwhile, every read and write of the keys that it
// writes waits, and so may a write to what it only read.
//
// Record the ID before calling Prepare. After an *UnknownError the transaction
// may be prepared, and DB.AbortPrepared ends it either way.
func (tx *Tx) Prepare(ctx context.Context) error {
	if tx.managed {
		return errManaged
	}
	_, err := committed(0, tx.txn.Prepare(ctx))
	return err
}

// CommitPrepared commits a transaction that any client has prepared. Repeating
// it gives the same answer. It fails with ErrAborted if the transaction was
// aborted, or was not prepared; then it can never commit.
func (db *DB) CommitPrepared(ctx context.Context, id TxID) (Timestamp, error) {
	parsed, err := txn.ParseID(string(id))
	if err != nil {
		return 0, err
	}
	return committed(db.client.DecidePrepared(ctx, parsed, true))
}

// AbortPrepared returns nil once the transaction, prepared or not, can never
// commit. It fails with ErrTxDone if that has committed.
func (db *DB) AbortPrepared(ctx context.Context, id TxID) error {
	parsed, err := txn.ParseID(string(id))
	if err != nil {
		return err
	}
	switch at, err := committed(db.client.DecidePrepared(ctx, parsed, false)); {
	case err == nil:
		return txn.TxDone.Errorf("transaction %s committed at %d", id, at)
	case errors.Is(err, ErrAborted) || errors.Is(err, ErrConditionFailed):
		return nil
	default:
		return err
	}
}

// PreparedTx is a transaction that waits for its caller's decision.
type PreparedTx struct {
	ID TxID
	// Timestamp is when it was prepared, and where it stands if it commits.
	Timestamp Timestamp
}

// Prepared lists those transactions.
func (db *DB) Prepared(ctx context.Context) ([]PreparedTx, error) {
	held, err := db.client.Prepared(ctx)
	var list []PreparedTx
	for _, t := range held {
		list = append(list, PreparedTx{ID: TxID(t.ID.String()), Timestamp: Timestamp(t.Timestamp)})
	}
	return list, err
}
