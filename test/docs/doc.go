// Package docs runs the examples of the README and the manual, on ports of its
// own. They need bash, curl and jq, so it does nothing without -examples:
//
//	make docs
//
// A page's sh blocks run as one script, in an empty directory. Its go blocks run
// as function bodies, and its textproto blocks are sent to CommitWrites. Console
// blocks belong to make clients. Blocks of text and json show output.
package docs
