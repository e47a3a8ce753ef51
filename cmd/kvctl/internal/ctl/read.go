package ctl

import (
	"context"
	"time"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

// Read says how to read. The zero Read takes the latest values.
type Read struct {
	At        cli.Time
	ForUpdate bool
}

func (r Read) past() bool { return r.At != cli.Time{} }

func (s *Session) checkRead(r Read) error {
	switch {
	case r.past() && !s.Txn.IsZero():
		return txn.Invalid.Errorf("--at cannot be used inside a transaction; leave out --txn, and unset KVCTL_TXN")
	case r.past() && r.ForUpdate:
		return txn.Invalid.Errorf("the past cannot be locked; give --at or --for-update, not both")
	}
	return nil
}

// Get returns the value of key, or fails with txn.NotFound.
func (s *Session) Get(ctx context.Context, key []byte, r Read) ([]byte, error) {
	if err := txn.CheckKey(key); err != nil {
		return nil, err
	}
	if err := s.checkRead(r); err != nil {
		return nil, err
	}
	values, err := run(ctx, s, func(ctx context.Context) ([]txn.Value, error) { return s.get(ctx, [][]byte{key}, r) })
	if err != nil {
		return nil, err
	}
	if !values[0].Found {
		return nil, txn.NotFound.Errorf("%.200s", txn.Escape(key))
	}
	return values[0].Data, nil
}

func (s *Session) get(ctx context.Context, keys [][]byte, r Read) (values []txn.Value, err error) {
	switch {
	case !s.Txn.IsZero():
		return s.client.Attach(s.Txn).Get(ctx, keys, r.ForUpdate)
	case r.ForUpdate:
		_, err = s.client.Update(ctx, func(t *client.Txn) (err error) {
			values, err = t.Get(ctx, keys, true)
			return err
		})
		if err != nil && txn.CodeOf(err) == txn.CommitUnknown {
			// The transaction wrote nothing, so there is no outcome to resolve.
			err = txn.Unavailable.Errorf("the read could not be confirmed")
		}
		return values, err
	case r.past():
		snapshot, err := s.snapshot(ctx, r.At)
		if err != nil {
			return nil, err
		}
		defer snapshot.Close()
		return snapshot.Get(ctx, keys)
	}
	value, err := s.client.Get(ctx, keys[0])
	return []txn.Value{value}, err
}

// snapshot opens a snapshot at the given time. An age is counted back from the
// cluster's time, because this machine's clock may differ.
func (s *Session) snapshot(ctx context.Context, at cli.Time) (*client.Snapshot, error) {
	if at == (cli.Time{}) {
		return s.client.Snapshot(ctx, 0)
	}
	now := s.client.Now()
	if now == 0 { // the node has just started
		present, err := s.client.Snapshot(ctx, 0)
		if err != nil {
			return nil, err
		}
		present.Close()
		now = present.Timestamp()
	}
	return s.client.Snapshot(ctx, at.Timestamp(now))
}

// Scan calls emit for each row, holding one page at a time. Unless the session
// has a timeout, it goes on for as long as rows keep coming.
func (s *Session) Scan(ctx context.Context, q txn.Query, at cli.Time, emit func(txn.Pair) error) error {
	return s.scan(ctx, q, at, func(*client.Snapshot) {}, emit)
}

// scan implements Scan. Outside a transaction, it calls opened with its snapshot
// before the first row.
func (s *Session) scan(ctx context.Context, q txn.Query, at cli.Time, opened func(*client.Snapshot), emit func(txn.Pair) error) error {
	if err := q.Check(); err != nil {
		return err
	}
	if err := s.checkRead(Read{At: at}); err != nil {
		return err
	}
	ctx, cancel := s.longJob(ctx)
	defer cancel()
	stalled := time.AfterFunc(s.timeout(), cancel)
	defer stalled.Stop()
	if err := s.connect(ctx); err != nil {
		return err
	}
	rows := s.client.Attach(s.Txn).Scan(ctx, q, false)
	if s.Txn.IsZero() {
		snapshot, err := s.snapshot(ctx, at)
		if err != nil {
			return err
		}
		defer snapshot.Close()
		opened(snapshot)
		rows = snapshot.Scan(ctx, q)
	}
	for pair, err := range rows {
		if err != nil {
			return err
		}
		stalled.Stop() // a slow reader of the output is not a stalled cluster
		if err := emit(pair); err != nil {
			return err
		}
		stalled.Reset(s.timeout())
	}
	return nil
}
