// Package fuzz sends arbitrary client requests to a running node, which must
// answer them and go on serving. Decoders are fuzzed in their own packages, and
// the script run, beside this file, runs every target in the module.
package fuzz
