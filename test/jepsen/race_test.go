//go:build race

package jepsen_test

import "time"

const (
	simulatedSeeds = 1
	simulatedTime  = 10 * time.Second
	realRate       = 120
	raceFlag       = "-race=true"
)
