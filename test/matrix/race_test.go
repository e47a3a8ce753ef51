//go:build race

package matrix

// Under the race detector each point gets one fault, in rotation.
const faultsPerPoint = 1
