// Package fuzz sends arbitrary client requests to a running node, which must answer
// them and go on serving. Decoders are fuzzed in their own packages. A plain go test
// runs only the seed inputs. This fuzzes one target:
//
//	go test ./test/fuzz -run '^$' -fuzz FuzzGRPCRequests -fuzztime 30s
//
// To cover a new request, add an example of it to the seeds in requests_test.go. make
// fuzz runs the script beside this file, which finds every Fuzz function in the module.
package fuzz
