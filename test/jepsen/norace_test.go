//go:build !race

package jepsen_test

import "time"

const (
	simulatedSeeds = 3
	simulatedTime  = 30 * time.Second
	realRate       = 360
	raceFlag       = "-race=false"
)
