// Package cli holds what the kvd and kvctl commands share: the notations of bytes
// and times, flags that come from the environment, shell completion, the files
// that users name, and the display of progress.
package cli
