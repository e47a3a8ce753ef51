// Package docs checks the README, CONTRIBUTING.md and the manual. It always checks that
// their links lead somewhere, that the paths and tests that they name in backticks exist,
// and that each code block is of a known kind. With -examples it also runs the blocks, on
// ports of its own. That needs make build, bash, curl and jq. The first command runs all
// the examples, and the second runs the shell examples of one page.
//
//	make docs
//	go test ./test/docs -examples -run ShellExamples/README.md
//
// To add an example, write a block of one of these kinds in a page:
//
//	sh          A page's blocks run as one script, in an empty directory.
//	go          The block runs as the body of a function that has ctx, db, dir and err.
//	textproto   The block is sent to CommitWrites.
//	console     make clients runs it. Only docs/http.md may have one.
//	text, json  The block shows output, and is not run.
package docs
