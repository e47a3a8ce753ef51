package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/kvd-db/kvd/kv"
)

// committer drives two-phase commit. Both participants know a transaction by
// the id that kvd gave it.
type committer struct {
	log      *decisionLog
	kvd      *kv.DB
	postgres *pgx.Conn
	// step announces what has just been done.
	step func(name string)
}

func (c committer) transfer(ctx context.Context, amount int64) error {
	tx, err := c.kvd.Begin(ctx)
	if err != nil {
		return err
	}
	// The id is logged before anything is prepared, or a crash could leave a
	// prepared transaction that no recovery knows of.
	if err := c.log.begin(tx.ID()); err != nil {
		return err
	}
	c.step("begun")
	if no := c.prepare(ctx, tx, amount); no != nil {
		return errors.Join(no, c.finish(ctx, record{tx.ID(), undecided}))
	}
	// This is the commit point. After an error here, the log may or may not hold
	// the decision, so the transaction is left for recovery to finish.
	if err := c.log.commit(tx.ID()); err != nil {
		return err
	}
	c.step("decided")
	return c.finish(ctx, record{tx.ID(), committed})
}

// prepare is the first phase. It returns nil if both participants vote yes.
func (c committer) prepare(ctx context.Context, tx *kv.Tx, amount int64) error {
	if err := tx.Add([]byte("wallet"), -amount, kv.Min(0)); err != nil {
		return err
	}
	if err := tx.Prepare(ctx); err != nil {
		return err
	}
	c.step("kvd prepared")
	sql, err := c.postgres.Begin(ctx)
	if err != nil {
		return err
	}
	if _, err := sql.Exec(ctx, "INSERT INTO deposits VALUES ($1, $2)", tx.ID().String(), amount); err != nil {
		return errors.Join(err, sql.Rollback(ctx))
	}
	// Whether or not it succeeds, this ends the session's transaction.
	if err := c.execWithID(ctx, "PREPARE TRANSACTION", tx.ID()); err != nil {
		return err
	}
	c.step("postgres prepared")
	return nil
}

// finish is the second phase, and may be repeated any number of times.
func (c committer) finish(ctx context.Context, r record) (err error) {
	statement, outcome := "ROLLBACK PREPARED", "aborted"
	if r.state == committed {
		statement, outcome = "COMMIT PREPARED", "committed"
		_, err = c.kvd.CommitPrepared(ctx, r.id)
	} else {
		err = c.kvd.AbortPrepared(ctx, r.id)
	}
	// Neither participant forgets a prepared transaction. So one that it does
	// not know was never prepared, or an earlier run has finished it.
	if err != nil && !errors.Is(err, kv.ErrTooOld) {
		return fmt.Errorf("finishing %s in kvd: %w", r.id, err)
	}
	c.step("kvd " + outcome)
	if err := c.execWithID(ctx, statement, r.id); err != nil && !unknownToPostgres(err) {
		return fmt.Errorf("finishing %s in PostgreSQL: %w", r.id, err)
	}
	c.step("postgres " + outcome)
	return c.log.forget(r)
}

// recover finishes every logged transaction. One without a decision aborts.
func (c committer) recover(ctx context.Context) error {
	// A killed run's PREPARE TRANSACTION may still be on its way, and must not
	// land after the rollback. That run's session holds this lock until it ends.
	if _, err := c.postgres.Exec(ctx, "SELECT pg_advisory_lock(hashtext('kvd example'))"); err != nil {
		return err
	}
	records, err := c.log.records()
	if err != nil {
		return err
	}
	for _, r := range records {
		if err := c.finish(ctx, r); err != nil {
			return err
		}
	}
	return nil
}

// execWithID runs a statement that ends with a transaction's id. It has pgx quote
// the id, since PostgreSQL takes no parameters in these statements.
func (c committer) execWithID(ctx context.Context, statement string, id kv.TxID) error {
	_, err := c.postgres.Exec(ctx, statement+" $1", pgx.QueryExecModeSimpleProtocol, id.String())
	return err
}

func unknownToPostgres(err error) bool {
	const undefinedObject = "42704"
	e, ok := errors.AsType[*pgconn.PgError](err)
	return ok && e.Code == undefinedObject
}
