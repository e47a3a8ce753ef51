// Package ctl is kvctl without its command line.
//
//	cmd/kvctl ──► Session ──► internal/client ──► the cluster
//	                 ├── result ──► Printer            standard output
//	                 └── error ───► Explain, ExitCode  standard error, exit code
//
// A Session runs a command and returns its result. A Printer writes the result as
// text or JSON. Most files hold both halves for one group of commands.
//
// Two rules hold throughout:
//
//   - A command checks its limits before it connects.
//   - The exit codes for "aborted" and "unavailable" promise that nothing was
//     applied. A command that may have applied something must exit with another.
//
// Read session.go first, and then errors.go. The tests here use a fake node or a
// simulated cluster, and those in test/cli run the real binary.
package ctl
