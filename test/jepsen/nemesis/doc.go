// Package nemesis decides which faults to inject and when, and injects them.
//
// A run is a series of rounds with a calm after each. A round is one fault, and
// sometimes others that begin while it lasts:
//
//	processes  [-- kill-one --]                    [pause]
//	links           [bridge]       [-- halves --]
//	messages
//	clocks                            [clock]
//
// The faults of a round lie in different lanes, so healing one never undoes another.
//
// plan.go makes the random choices, and nemesis.go plays the rounds. To add a fault, give
// it a name and a lane in kinds.go, and say in inject.go how it begins and how it heals.
package nemesis
