// Package race tells tests that they run under the race detector, which costs
// several times the CPU, so that they can choose smaller sizes.
package race

// Pick returns usual or, under the race detector, reduced.
func Pick[T any](usual, reduced T) T {
	if Enabled {
		return reduced
	}
	return usual
}

// Flag returns the go build flag that gives another program the race detector if,
// and only if, this program has it.
func Flag() string { return Pick("-race=false", "-race=true") }
