//go:build !race

package faults

const scanMiB, powerCuts = 64, 12
