// Package locks is the lock table of a shard's leader. It prevents deadlock by
// wound-wait. It does no I/O and never blocks, and its user provides the mutex.
//
// A Holder is one transaction. It has any number of granted requests, and at most
// one request that waits. When two requests conflict:
//
//	the other holder is     and it has the lock     and it only waits
//	older, or pinned        wait for it             wait for it
//	younger                 wound it                overtake it
//
// Read table.go first. index.go and intervals.go find the requests on a key or a
// range, and budget.go bounds the locks of a whole node. table_test.go has short
// examples, and random_test.go checks the rules under random use.
package locks
