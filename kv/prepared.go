package kv

import (
	"context"
	"errors"

	"github.com/kvd-db/kvd/txn"
)

// Prepare is the first phase of a two-phase commit that the caller coordinates, for
// example between kvd and another database. If it returns nil, the transaction is durable
// and can no longer fail. It then survives every restart and never times out, until
// Commit, DB.CommitPrepared or DB.AbortPrepared ends it. Meanwhile, every read and write
// of the keys that it writes waits, and so may a write to a key that it only read.
//
// Record the ID before calling Prepare. After an *UnknownError the transaction may or
// may not be prepared, and DB.AbortPrepared ends it either way.
func (tx *Tx) Prepare(ctx context.Context) error {
	if tx.managed {
		return errManaged
	}
	_, err := committed(0, tx.txn.Prepare(ctx))
	return err
}

// CommitPrepared commits a transaction that any client has prepared, and returns the
// commit timestamp. It is safe to repeat. It fails with ErrAborted if the transaction was
// aborted or was not prepared, and the transaction can then never commit. If the cluster
// cannot be asked, the error is an *UnknownError.
func (db *DB) CommitPrepared(ctx context.Context, id TxID) (Timestamp, error) {
	parsed, err := txn.ParseID(string(id))
	if err != nil {
		return 0, err
	}
	return committed(db.client.DecidePrepared(ctx, parsed, true))
}

// AbortPrepared aborts a transaction, prepared or not, and returns nil once it can never
// commit. It is safe to repeat. It fails with ErrTxDone if the transaction has committed.
// If the cluster cannot be asked, the error is an *UnknownError.
func (db *DB) AbortPrepared(ctx context.Context, id TxID) error {
	parsed, err := txn.ParseID(string(id))
	if err != nil {
		return err
	}
	at, err := committed(db.client.DecidePrepared(ctx, parsed, false))
	switch {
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
	// Timestamp is when it was prepared. It becomes the commit timestamp if it commits.
	Timestamp Timestamp
}

// Prepared lists the prepared transactions that wait for a decision, from all clients.
// A caller that has crashed can use it to find those that it left undecided.
func (db *DB) Prepared(ctx context.Context) ([]PreparedTx, error) {
	prepared, err := db.client.Prepared(ctx)
	var list []PreparedTx
	for _, t := range prepared {
		list = append(list, PreparedTx{ID: TxID(t.ID.String()), Timestamp: Timestamp(t.Timestamp)})
	}
	return list, err
}
