package jepsen

import (
	"reflect"
	"slices"
	"testing"
)

func TestWorldsAreValidAndVaried(t *testing.T) {
	wanted := map[string]func(Config) bool{
		"default tuning":         func(c Config) bool { return c.Tuning == Tuning{} },
		"a slow copy":            func(c Config) bool { return c.copyRate() < 64<<10 },
		"frequent cuts":          func(c Config) bool { return c.Tuning.SnapshotBytes > 0 },
		"an idle cluster":        func(c Config) bool { return c.Rate < 5 },
		"a busy cluster":         func(c Config) bool { return c.Rate > 100 },
		"rests":                  func(c Config) bool { return c.Rests },
		"five replicas":          func(c Config) bool { return c.Replicas == 5 },
		"SIGKILL":                func(c Config) bool { return !c.PowerLoss },
		"loss of power":          func(c Config) bool { return c.PowerLoss },
		"only changes of layout": func(c Config) bool { return len(c.changes()) == len(c.Faults) },
		"no change of layout":    func(c Config) bool { return !changesLayout(c.Faults) },
	}
	for _, kind := range SimulatedKinds() {
		wanted[string(kind)] = func(c Config) bool { return slices.Contains(c.Faults, kind) }
	}
	const seeds = 1000
	counts := make(map[string]int)
	for seed := range uint64(seeds) {
		c := Draw(seed, SimulatedKinds())
		if !reflect.DeepEqual(c, Draw(seed, SimulatedKinds())) {
			t.Fatalf("seed %d gave two worlds", seed)
		}
		if err := c.Validate(SimulatedKinds()); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		for name, has := range wanted {
			if has(c) {
				counts[name]++
			}
		}
	}
	for name := range wanted {
		if n := counts[name]; n < seeds/20 || n > seeds*9/10 {
			t.Errorf("%d of %d worlds have %s", n, seeds, name)
		}
	}
}
