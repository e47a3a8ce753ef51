package kv

import (
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

// Option configures Open. Only kvd's own packages can make one.
type Option func(*client.Settings)

// TxOption configures Update and Begin. There are none so far.
type TxOption interface{ txOption() }

// WriteOption configures Put and Delete. There are none so far.
type WriteOption interface{ applyTo(*txn.Write) }

func write(w txn.Write, options []WriteOption) txn.Write {
	for _, option := range options {
		option.applyTo(&w)
	}
	return w
}

// ReadOption configures Get, GetMany and Scan.
type ReadOption func(*readOptions)

type readOptions struct {
	query     txn.Query
	forUpdate bool
}

func read(options []ReadOption) readOptions {
	var o readOptions
	for _, option := range options {
		option(&o)
	}
	return o
}

// ForUpdate takes exclusive locks. Use it for keys that the transaction goes on
// to write: rivals then queue at the read, instead of aborting at the commit.
// A Snapshot refuses it.
func ForUpdate() ReadOption { return func(o *readOptions) { o.forUpdate = true } }

// Limit ends a scan after n rows, and locks no further. Zero means no limit.
func Limit(n int) ReadOption { return func(o *readOptions) { o.query.Limit = n } }

// Reverse scans from the last key of the range to the first.
func Reverse() ReadOption { return func(o *readOptions) { o.query.Reverse = true } }

// KeysOnly leaves the values out of a scan.
func KeysOnly() ReadOption { return func(o *readOptions) { o.query.KeysOnly = true } }
