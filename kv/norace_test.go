//go:build !race

package kv_test

const manyKeys = 100_000
