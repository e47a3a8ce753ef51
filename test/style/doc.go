// Package style checks the habits of the source that no linter knows. It reads every Go
// file in the repository but the generated ones. Its rule is that the head of an if or
// a switch may only prepare the condition, and must not hide another action.
//
//	go test ./test/style
//
// To add a rule, write a function that finds the faults in one parsed file, as
// hiddenActions does. Test it on examples, and then apply it to the repository.
package style
