// Package install uses kvd as a stranger would. It commits a copy of the working tree to
// a temporary git repository, and has the go command fetch the module from there. It
// installs both commands, and builds and runs testdata/main.go as another module.
//
//	go test ./test/install -v
//
// The test needs git, and no network. It compiles all of kvd's own packages again, so
// it is part of make test-slow and not of make test.
//
// To cover a new public package, use it in testdata/main.go, and list it in publish.
package install
