// Package mvcc keeps every recent version of every key in one ordered engine:
//
//	'd' | key, with 00 written 00 FF | 00 01 | ^timestamp   ->   tag | value
//
// The escaping keeps keys in order, and the inverted timestamp puts a key's
// newest version first, so a read at any time is one seek.
//
// The package takes no locks and knows nothing of shards. Its caller sees to it
// that nobody reads a key while a transaction is writing it.
//
// Read keys.go first, for the encoding. read.go and write.go use it, and sweep.go
// deletes the versions below the horizon. model_test.go checks all three against
// a plain map for each timestamp.
package mvcc
