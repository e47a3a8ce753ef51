//go:build !race

package faults

const scanMiB, powerCuts, oneCaseIn = 64, 12, 1
