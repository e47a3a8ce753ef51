// Package compat holds kvd to two promises: the API that a program was written against
// stays, and what one release has stored opens in every later release.
//
// testdata/surface.txt lists the public Go API and the gRPC API, with a line for each
// name. After you add to either, this command adds the new lines. It never removes one.
//
//	go test ./test/compat -run Surface -extend
//
// Each testdata/format-N holds a data directory and a backup, which are never changed.
// The first command below opens one of them, and the second adds one for a new format.
//
//	go test ./test/compat -run Fixtures/testdata/format-1
//	go test ./test/compat -run Fixtures -save=format-N
package compat
