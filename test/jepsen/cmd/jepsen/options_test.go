package main

import (
	"strings"
	"testing"
)

func TestBadArguments(t *testing.T) {
	for args, want := range map[string]string{
		"--seed=x":                     `invalid argument "x"`,
		"--duration=30":                "missing unit",
		"--duration=0s":                "from 1s to 24h",
		"--nodes=2":                    "from 3 to 9",
		"--seeds=0":                    "at least 1",
		"--rate=0":                     "the rate is 0",
		"--workloads=bank,nope":        `no workload "nope"`,
		"--workloads=none":             "at least one workload",
		"--workloads=bank,bank":        "listed twice",
		"--faults=strand":              `no fault "strand"`,
		"--faults=delay --netns":       `no fault "delay"`,
		"--faults=none --min-faults=1": "cannot be met",
		"--testnode=./missing":         "make jepsen builds it",
		"--faults=failpoint,pause":     "needs another",
		"--journey=1":                  "from 2 to 256",
		"bank":                         "not a flag",
	} {
		if _, err := parse(strings.Fields(args)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}
