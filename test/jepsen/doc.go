// Package jepsen runs workloads against a cluster while faults are injected,
// heals it, and judges what the clients saw.
//
//	workload -- kv.DB --> Cluster <-- nemesis,     Processes: real nodes, behind
//	    |                             operator       proxies or in namespaces
//	    +---------> history <------------+         Simulation: internal/sim, in
//	                   |                             virtual time
//	            checkers, report
//
// A seed draws a world: a cluster, its tuning, a load and a set of faults (world.go).
// The nemesis kills, pauses and cuts off nodes. Beside it, the operator changes the layout
// (operator.go). Both act on the machines through the fleet (fleet.go), and check
// meanwhile that every live majority commits (liveness.go). When the faults have healed,
// the cluster must come to rest (healed.go), and each workload checks its history.
// Read Run in run.go first.
//
// These commands run one seed in virtual time, and one against real processes:
//
//	make sim SEED=42 SEEDS=1 LOGS=1
//	make jepsen SEED=42
//
// A seed repeats its world and its plan of faults, but not the interleaving. It keeps
// them only for as long as the random draws keep their order.
//
// Packages workload and nemesis say how to add a workload or a fault. To add a change
// of layout, name it in layoutKinds, and give it to a lane in the operator's run method.
package jepsen
