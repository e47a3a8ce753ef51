// Package kv is the Go client of kvd, a transactional key-value store.
//
// Every transaction, snapshot and single-key call is strictly serializable,
// across shards, and a commit that succeeds is on the disks of a majority.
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
// # Which call to use
//
//   - [DB.Get], [DB.Put], [DB.Delete], [DB.Add] and [DB.DeleteRange] are each a
//     transaction by themselves.
//   - [DB.Update] runs a function in a transaction, and runs it again if the
//     transaction is aborted. Most programs should write with it.
//   - [DB.Begin] opens a transaction that the caller commits, and retries if need be.
//   - [DB.View] and [DB.ViewAt] read many keys at one moment, without locks.
//
// # How a commit ends
//
// A commit ends in one of three ways. If it returns nil, all of its writes are
// applied. If it returns an [*UnknownError], the client could not learn the outcome
// in time, and [DB.Resolve] finds it out. After any other error, none of the writes
// is applied. Test for the kind of an error with [errors.Is].
//
// Calls keep trying through elections and the loss of nodes. They try an unavailable
// cluster until their context ends or, if it has no deadline, for 30 seconds.
//
// # Keys and values
//
// Keys are 1 byte to 16 KiB long, and are ordered bytewise. A value may be empty, or
// up to 4 MiB long. A transaction writes up to 64 MiB. The caller may reuse any slice
// that it has passed in once the call returns, and owns every slice that is returned.
//
// Package embedded returns the same DB for a store inside the program, and package
// kvtest for a cluster inside a test.
package kv
