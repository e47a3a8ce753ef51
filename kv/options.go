package kv

import (
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

// Option configures Open.
type Option interface{ client.Option }

// Certs connects with mutual TLS. dir holds ca.crt, tls.crt and tls.key, as the command
// "kvd certs" writes them. Each new connection reads the files again, so they can be
// renewed while the program runs.
func Certs(dir string) Option {
	return client.With(func(s *client.Settings) { s.Certs = dir })
}

// OnlyEndpoints keeps the DB to the endpoints that Open was given. Without it,
// the DB also connects to the addresses that the cluster's nodes advertise, where
// it can reach them, and so outlives the nodes that it started with.
func OnlyEndpoints() Option {
	return client.With(func(s *client.Settings) { s.Reach = client.OnlyGiven })
}

// TxOption configures Update and Begin.
type TxOption interface{ txOption() client.TxnOption }

type optimistic struct{}

func (optimistic) txOption() client.TxnOption { return client.Optimistic }

type keepOpenOnCancel struct{}

func (keepOpenOnCancel) txOption() client.TxnOption { return client.KeepOpenOnCancel }

type idleTimeout time.Duration

func (d idleTimeout) txOption() client.TxnOption { return client.IdleTimeout(time.Duration(d)) }

// Optimistic makes a transaction read without locks, from a snapshot that is taken at its
// first read. If the transaction writes, its commit fails with ErrAborted when a key or
// range that it read has been written since. ForUpdate has no effect in such a transaction.
func Optimistic() TxOption { return optimistic{} }

// KeepOpenOnCancel lets a transaction go on after a read whose context has ended. Without
// it, such a read aborts the transaction.
//
// The read returns an error that matches the context's. If it carried buffered writes to
// the node, or was the transaction's first request, it first waits up to a second for the
// node to confirm that, and fails with ErrAborted if the node does not.
func KeepOpenOnCancel() TxOption { return keepOpenOnCancel{} }

// IdleTimeout aborts a transaction, and frees its locks, within a second after it has gone
// unused for d. Every call and every row of a scan is a use, and a transaction is never
// idle while a call waits. Later calls fail with ErrAborted, and Update does not run its
// function again. A prepared transaction never times out. Zero, the default, means no limit.
func IdleTimeout(d time.Duration) TxOption { return idleTimeout(d) }

func transaction(options []TxOption) (list []client.TxnOption) {
	for _, option := range options {
		list = append(list, option.txOption())
	}
	return list
}

// WriteOption is a condition of a Put, Delete or Add. The key's shard checks it at the
// commit, while the key is locked, so the transaction need not read the key. The condition
// sees the transaction's earlier writes. If any condition fails, the whole transaction
// applies nothing, the error is ErrConditionFailed, and ErrorKey returns the key.
type WriteOption interface{ applyTo(*txn.Conditions) }

type condition func(*txn.Conditions)

func (c condition) applyTo(g *txn.Conditions) { c(g) }

// IfAbsent requires that the key does not exist.
func IfAbsent() WriteOption { return condition(func(g *txn.Conditions) { g.Absent = true }) }

// IfExists requires that the key exists. An empty value counts.
func IfExists() WriteOption { return condition(func(g *txn.Conditions) { g.Exists = true }) }

// IfValue requires that the key exists, and has exactly this value.
func IfValue(value []byte) WriteOption {
	return condition(func(g *txn.Conditions) { g.Equal, g.Value = true, value })
}

// Min requires that the number is at least n after an Add. A Put or a Delete refuses it
// with ErrInvalid.
func Min(n int64) WriteOption { return condition(func(g *txn.Conditions) { g.Min = &n }) }

func write(w txn.Write, options []WriteOption) txn.Write {
	if len(options) > 0 {
		w.Conditions = &txn.Conditions{}
	}
	for _, option := range options {
		option.applyTo(w.Conditions)
	}
	return w
}

// ReadOption configures Get, GetMany and Scan.
type ReadOption interface{ applyTo(*readOptions) }

type readOption func(*readOptions)

func (r readOption) applyTo(o *readOptions) { r(o) }

type readOptions struct {
	query     txn.Query
	forUpdate bool
}

func read(options []ReadOption) readOptions {
	var o readOptions
	for _, option := range options {
		option.applyTo(&o)
	}
	return o
}

// ForUpdate makes a read take exclusive locks instead of shared ones. Use it for keys that
// the transaction goes on to write: competing transactions then wait at the read, instead
// of being aborted at the commit. A Snapshot refuses it with ErrInvalid.
func ForUpdate() ReadOption { return readOption(func(o *readOptions) { o.forUpdate = true }) }

// Limit ends a scan after n rows, and locks no further. Zero means no limit.
func Limit(n int) ReadOption { return readOption(func(o *readOptions) { o.query.Limit = n }) }

// Reverse scans from the last key of the range to the first.
func Reverse() ReadOption { return readOption(func(o *readOptions) { o.query.Reverse = true }) }

// KeysOnly leaves the values out of a scan.
func KeysOnly() ReadOption { return readOption(func(o *readOptions) { o.query.KeysOnly = true }) }
