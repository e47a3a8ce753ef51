//go:build !unix

package storage

import "os"

// lockShared has nothing to add. Here a node locks the file by opening it
// exclusively, so it is enough that the file is open.
func lockShared(*os.File) error { return nil }
