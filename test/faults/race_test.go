//go:build race

package faults

const scanMiB, powerCuts = 32, 4
