//go:build !race

package cli_test

const raceFlag = "-race=false"
