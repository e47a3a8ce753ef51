//go:build !race

package jepsen_test

import "time"

const (
	simulatedSeeds = 2
	simulatedTime  = 30 * time.Second
	realRate       = 360
	raceFlag       = "-race=false"
)
