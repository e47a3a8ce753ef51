//go:build race

package faults

const scanMiB, powerCuts, oneCaseIn = 32, 4, 5
