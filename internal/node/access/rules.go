package access

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// caller holds the rules for one principal. Two invariants follow from them:
//
//   - A read-only caller takes no lock and adds nothing to a log.
//   - A caller with a prefix neither touches nor learns a key outside it.
type caller struct{ certs.Principal }

func (c caller) deny(format string, args ...any) error {
	return txn.Denied.Errorf("%.64q has the role %s; %s", c.Name, c.Role, fmt.Sprintf(format, args...))
}

func (c caller) sees(key []byte) bool { return bytes.HasPrefix(key, []byte(c.Prefix)) }

func (c caller) checkKey(key []byte) error {
	if !c.sees(key) {
		return c.deny("key %s is outside its prefix %s", txn.Quote(key), txn.Quote([]byte(c.Prefix)))
	}
	return nil
}

// checkRange refuses a wider range instead of clipping it, so that a part of the
// data is never taken for the whole.
func (c caller) checkRange(r txn.Range) error {
	if !txn.Prefix([]byte(c.Prefix)).Covers(r) {
		return c.deny("the range reaches outside its prefix %s", txn.Quote([]byte(c.Prefix)))
	}
	return nil
}

func (c caller) checkMayLock() error {
	if c.Role != certs.ReadWrite {
		return c.deny("it cannot write or lock, and its transactions must be read-only")
	}
	return nil
}

// checkID refuses a transaction that is not the caller's. It needs no state, so it works
// on any node, and after the transaction has ended.
func (c caller) checkID(id txn.ID) error {
	switch {
	case id.Owner() != c.Owner():
		return c.deny("transaction %s belongs to someone else", id)
	case !id.ReadOnly():
		return c.checkMayLock()
	}
	return nil
}

func (c caller) step(s *wire.Step) error {
	if err := c.checkID(s.ID); err != nil {
		return err
	}
	for _, w := range s.Writes {
		if err := c.write(w); err != nil {
			return err
		}
	}
	return nil
}

// write covers conditions too, which concern only the written key.
func (c caller) write(w txn.Write) error {
	switch err := c.checkMayLock(); {
	case err != nil:
		return err
	case w.Op.Kind() == txn.KindSavepoint:
		return nil // The key is the savepoint's name.
	case w.Op.Ranged():
		return c.checkRange(w.Range())
	}
	return c.checkKey(w.Key)
}

func (c caller) source(s wire.Source) error {
	if s.ForUpdate {
		if err := c.checkMayLock(); err != nil {
			return err
		}
	}
	if s.Step != nil {
		return c.step(s.Step)
	}
	return nil
}

func (c caller) get(q *wire.GetRequest) error {
	for _, key := range q.Keys {
		if err := c.checkKey(key); err != nil {
			return err
		}
	}
	return c.source(q.Source)
}

func (c caller) scan(q *wire.ScanRequest) error {
	if err := c.checkRange(q.Query.Range); err != nil {
		return err
	}
	return c.source(q.Source)
}

func (c caller) begin(q *wire.BeginRequest) error {
	if q.ReadOnly {
		return nil
	}
	return c.checkMayLock()
}

func (c caller) decidePrepared(q *wire.DecidePreparedRequest) error {
	if err := c.checkMayLock(); err != nil {
		return err
	}
	return c.checkID(q.ID)
}

func (c caller) status(*rpc.Empty) error {
	if c.Prefix != "" {
		return c.deny("the status shows keys outside its prefix %s", txn.Quote([]byte(c.Prefix)))
	}
	return nil
}

// resolve drops a foreign hint, which is only a shortcut. A client whose denied
// write was never answered sends one, and must still learn the outcome.
func (c caller) resolve(q *wire.ResolveRequest) error {
	if !c.sees(q.Hint) {
		q.Hint = nil
	}
	return c.checkID(q.ID)
}

// keepAlive drops foreign ids, so that one of them does not cost the caller its
// other leases. Only an admin may hold collection back without a limit.
func (c caller) keepAlive(q *wire.KeepAliveRequest) error {
	q.OldestBackup = 0
	owner := c.Owner()
	q.IDs = slices.DeleteFunc(q.IDs, func(id txn.ID) bool { return id.Owner() != owner || c.Role != certs.ReadWrite })
	return nil
}

func (c caller) hello(r *wire.HelloReply) { r.Owner = c.Owner() }

// routes keeps the shards that hold some of the prefix, and hides where the
// first of them starts.
func (c caller) routes(r *wire.RoutesReply) {
	var kept []wire.Route
	for _, route := range r.Shards {
		if string(route.Start) <= c.Prefix {
			route.Start = nil
			kept = append(kept[:0], route)
		} else if c.sees(route.Start) {
			kept = append(kept, route)
		}
	}
	r.Shards = kept
}

func (c caller) prepared(r *wire.PreparedReply) {
	r.Transactions = slices.DeleteFunc(r.Transactions, func(t wire.PreparedTxn) bool { return c.checkID(t.ID) != nil })
}

// redact hides the other party's key in a conflict, which can lie outside the
// prefix if that party locked a range. The text of a wound quotes both bounds.
func (c caller) redact(err error) error {
	e := *txn.AsError(err)
	if c.Prefix == "" {
		return err
	}
	if !c.sees(e.Key) && e.Key != nil {
		e.Key = nil
		e.Detail = "it conflicts with another transaction"
	}
	if e.Cause == txn.CauseWounded {
		e.Detail = "an older transaction needed one of its locks"
		if e.Key != nil {
			e.Detail += ", at key " + txn.Quote(e.Key)
		}
	}
	return &e
}
