package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/kvd-db/kvd/internal/loadgen"
)

// scenario is one row of the comparison.
type scenario struct {
	name    string
	kind    loadgen.Kind
	clients int
	hot     bool // among ten of the accounts, spread over the shards
}

// scenarios lists the rows of the comparison. The transfers come first, because
// the audit must follow them before the puts overwrite the balances.
func scenarios() []scenario {
	return []scenario{
		{"Transfers, 256 clients", loadgen.Transfer, 256, false},
		{"Transfers, 64 clients", loadgen.Transfer, 64, false},
		{"Transfers among 10 accounts, 64 clients", loadgen.Transfer, 64, true},
		{"Transfers, 1 client", loadgen.Transfer, 1, false},
		{"Puts, 256 clients", loadgen.Put, 256, false},
		{"Puts, 1 client", loadgen.Put, 1, false},
		{"Gets, 256 clients", loadgen.Get, 256, false},
		{"Gets, 1 client", loadgen.Get, 1, false},
	}
}

// results holds each system's rounds, by scenario.
type results map[scenario]map[string]series

// compare runs the systems in turn, each freshly started in every round, so
// that a change in the machine's speed falls on all of them.
func (s *settings) compare(ctx context.Context) error {
	systems := []system{s.kvdSystem(), s.etcdSystem()}
	if postgres, installed := postgresSystem(); installed && s.postgres {
		systems = append(systems, postgres)
	}
	all := make(results)
	for _, sc := range scenarios() {
		all[sc] = make(map[string]series)
	}
	for round := range s.rounds {
		for _, sys := range systems {
			log.Printf("round %d of %d: %s", round+1, s.rounds, sys.name)
			err := s.deploy(ctx, sys, accounts(), func(d *deployment) error { return s.round(ctx, sys, d, all) })
			if err != nil {
				return fmt.Errorf("%s: %w", sys.name, err)
			}
		}
	}
	t := s.table("Beside etcd", "Workload", "System", "Per second", "× etcd", "p50, ms", "× etcd", "p99, ms", "CPU per operation, µs", "MiB per node")
	for _, sc := range scenarios() {
		etcd := all[sc]["etcd"]
		name := sc.name // shown in the scenario's first row only
		for _, sys := range systems {
			if m := all[sc][sys.name]; m != nil {
				t.row(name, sys.name, m.of(rate).String(), figure(m.of(rate).median/etcd.of(rate).median),
					m.of(p50).String(), figure(m.of(p50).median/etcd.of(p50).median), m.of(p99).String(),
					m.of(cpuMicros).String(), m.of(resident).String())
				name = ""
			}
		}
	}
	return os.WriteFile(filepath.Join(s.outDir, "throughput.svg"), chart(all, systems), 0o644)
}

func (s *settings) round(ctx context.Context, sys system, d *deployment, all results) error {
	audited := false
	for _, sc := range scenarios() {
		data := accounts()
		if sc.kind != loadgen.Transfer && !audited {
			if err := data.Audit(ctx, d.store); err != nil || sys.transfersOnly {
				return err
			}
			audited = true
		}
		if sc.hot {
			data.Keys, data.Stride = 10, data.Keys/10
		}
		m, err := s.measureKind(ctx, d, data, sc.kind, sc.clients)
		if err != nil {
			return fmt.Errorf("%s: %w", sc.name, err)
		}
		all[sc][sys.name] = append(all[sc][sys.name], m)
	}
	return nil
}
