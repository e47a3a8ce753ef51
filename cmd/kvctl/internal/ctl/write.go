package ctl

import (
	"context"
	"io"

	"github.com/kvd-db/kvd/txn"
)

// Write applies w and returns its commit timestamp, or adds it to the session's
// transaction and returns zero.
func (s *Session) Write(ctx context.Context, w txn.Write) (txn.Timestamp, error) {
	if err := w.Check(); err != nil {
		return 0, err
	}
	if w.Op.Kind() == txn.KindSavepoint && s.Txn.IsZero() {
		return 0, txn.Invalid.Errorf("a savepoint belongs to a transaction; run begin first, and name it with --txn or KVCTL_TXN")
	}
	return run(ctx, s, func(ctx context.Context) (txn.Timestamp, error) {
		if s.Txn.IsZero() {
			return s.client.Apply(ctx, w)
		}
		t := s.client.Attach(s.Txn)
		if err := t.Write(w); err != nil {
			return 0, err
		}
		return 0, t.Flush(ctx)
	})
}

// ReadValue reads a value to its end. It fails as soon as the value passes the
// size limit.
func ReadValue(r io.Reader) ([]byte, error) {
	value, err := io.ReadAll(io.LimitReader(r, txn.MaxValueBytes+1))
	if len(value) > txn.MaxValueBytes {
		return nil, txn.TooLarge.Errorf("the value is too long; the limit is 4 MiB (%d bytes)", txn.MaxValueBytes)
	}
	return value, err
}
