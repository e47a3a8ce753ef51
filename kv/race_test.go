//go:build race

package kv_test

// The race detector makes these many times dearer. They are still several chunks.
const manyKeys, largeMiB = 25_000, 6
