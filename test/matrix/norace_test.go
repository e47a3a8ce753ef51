//go:build !race

package matrix

const faultsPerPoint = 3
