// Package compat holds kvd to its two promises: that what a program was written
// against stays, and that what a release has stored opens in every later one.
//
// testdata/surface.txt lists the public Go API and the gRPC API, a line for each
// thing. After adding to either,
//
//	go test ./test/compat -run Surface -extend
//
// adds the new lines, and never removes one.
//
// Each testdata/format-N holds a data directory and a backup. They are never
// changed. A new format gets a new one, from -run Fixtures -save=format-N.
package compat
