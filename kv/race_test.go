//go:build race

package kv_test

// The race detector makes each key many times dearer. This is still several chunks.
const manyKeys = 25_000
