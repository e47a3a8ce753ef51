package ctl

import (
	"context"
	"errors"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// Begin opens a transaction that outlives the session, and makes it the session's.
func (s *Session) Begin(ctx context.Context, req wire.BeginRequest) (_ txn.ID, err error) {
	s.Txn, err = run(ctx, s, func(ctx context.Context) (txn.ID, error) { return s.client.Begin(ctx, req) })
	return s.Txn, err
}

// Commit returns the transaction's commit timestamp. It is safe to repeat.
func (s *Session) Commit(ctx context.Context, id txn.ID) (txn.Timestamp, error) {
	return s.askOutcome(ctx, id, func(ctx context.Context) (txn.Timestamp, error) { return s.client.Attach(id).Commit(ctx) })
}

// Prepare makes the transaction durable, until Commit or Abort. It is safe to repeat.
func (s *Session) Prepare(ctx context.Context, id txn.ID) error {
	_, err := s.askOutcome(ctx, id, func(ctx context.Context) (txn.Timestamp, error) { return 0, s.client.Attach(id).Prepare(ctx) })
	if errors.Is(err, txn.CommitUnknown) && !hasAdvice(err) {
		return advise(err, "It may be prepared, and then keeps its locks. When the cluster answers, run prepare again, or abort.")
	}
	return err
}

// Resolve returns the transaction's commit timestamp, or aborts it for good.
func (s *Session) Resolve(ctx context.Context, id txn.ID) (txn.Timestamp, error) {
	return s.askOutcome(ctx, id, func(ctx context.Context) (txn.Timestamp, error) { return s.client.Resolve(ctx, id) })
}

// askOutcome makes a request whose answer is the outcome of a transaction. If the
// cluster is out of reach or has forgotten the transaction, the outcome is
// unknown, because an earlier commit may have succeeded.
func (s *Session) askOutcome(ctx context.Context, id txn.ID, ask func(context.Context) (txn.Timestamp, error)) (txn.Timestamp, error) {
	answered := false
	at, err := run(ctx, s, func(ctx context.Context) (txn.Timestamp, error) {
		at, err := ask(ctx)
		// The client retries an unsent request until the time is up. So an earlier
		// Unavailable is a refusal by the transaction's home, which is an answer.
		unreachable := errors.Is(err, txn.Unavailable) && ctx.Err() != nil
		answered = !unreachable && !errors.Is(err, txn.WrongCluster)
		return at, err
	})
	if err != nil && !answered && txn.CodeOf(err) != txn.Invalid {
		return 0, txn.UnknownOutcome(id, err)
	}
	return at, unknownIfForgotten(id, err)
}

// unknownIfForgotten turns TooOld into an unknown outcome, and returns any other
// error as it is.
func unknownIfForgotten(id txn.ID, err error) error {
	if err == nil || txn.CodeOf(err) != txn.TooOld {
		return err
	}
	unknown := txn.CommitUnknown.Errorf("transaction %s is too old: the cluster no longer remembers how it ended", id)
	unknown.ID = id
	return advise(unknown, "Read the keys that it wrote to find out.")
}

// Abort rolls a transaction back. It returns nil only if the transaction can never
// commit.
func (s *Session) Abort(ctx context.Context, id txn.ID) error {
	_, err := run(ctx, s, func(ctx context.Context) (struct{}, error) { return struct{}{}, s.client.Attach(id).Rollback(ctx) })
	if err != nil && ExitCode(err) == ExitUnavailable {
		return advise(err, "The transaction may still be open. Run abort again when the cluster answers.")
	}
	return unknownIfForgotten(id, err)
}
