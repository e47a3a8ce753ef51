// Package elle checks a list-append history for strict serializability, by the
// method of Kingsbury and Alvaro's Elle.
//
// Each value is appended to a key once, so a read of a list tells who wrote
// each version and in what order. That gives the dependencies between
// transactions without any help from the store:
//
//	ww  B appended after A's append
//	wr  B read A's append
//	rw  B appended what A did not yet read
//	rt  B began after A had ended
//
// Each means that A comes before B, so a cycle means that no serial order
// exists. It is G0 if it has only ww, G1c if it also has wr, G-single with one
// rw, and G2 with more. One that needs rt gets the suffix "-realtime".
//
// A valid history takes time close to linear in its size, if lists are short.
//
// Check in txn.go is the entry point. lists.go finds the dependencies, graph.go finds
// the cycles, and cycles.go explains them. To add a case, list a history in TestHistories.
package elle
