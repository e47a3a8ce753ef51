package main

import (
	"context"
	"fmt"
	"strconv"

	"github.com/kvd-db/kvd/internal/loadgen"
)

// contention compares the three ways to write a transfer. They take turns on
// the same accounts, whose total is audited after each turn.
func (s *settings) contention(ctx context.Context) error {
	all := loadgen.Data{Prefix: accounts().Prefix, Keys: accounts().Keys, Bare: true}
	styles := []struct {
		name string
		kind loadgen.Kind
	}{{"Locking", loadgen.Transfer}, {"Optimistic", loadgen.Optimistic}, {"Guarded", loadgen.Guarded}}
	return s.withKVD(ctx, all, 4, nil, func(c *kvdCluster) error {
		t := s.table("Locking, optimistic and guarded transfers", "Accounts", "Clients", "Transfer", "Per second", "× locking", "p50, ms", "p99, ms", "CPU per operation, µs")
		for _, load := range []struct{ accounts, clients int }{{all.Keys, 1}, {all.Keys, 64}, {10, 64}} {
			some := all
			some.Keys, some.Stride = load.accounts, all.Keys/load.accounts
			rounds := make([]series, len(styles))
			for range s.rounds {
				for i, style := range styles {
					m, err := s.measureKind(ctx, &c.deployment, some, style.kind, load.clients)
					if err == nil {
						err = all.Audit(ctx, c.store)
					}
					if err != nil {
						return fmt.Errorf("%s transfers among %d accounts: %w", style.name, load.accounts, err)
					}
					rounds[i] = append(rounds[i], m)
				}
			}
			for i, m := range rounds {
				t.row(strconv.Itoa(load.accounts), strconv.Itoa(load.clients), styles[i].name, m.of(rate).String(),
					figure(m.of(rate).median/rounds[0].of(rate).median), m.of(p50).String(), m.of(p99).String(), m.of(cpuMicros).String())
			}
		}
		return nil
	})
}
