//go:build !race

package kv_test

const manyKeys, largeMiB = 100_000, 64
