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

// compare measures kvd beside etcd and PostgreSQL.
func (s *settings) compare(ctx context.Context) error {
	systems := []system{s.kvdSystem("kvd"), s.etcdSystem()}
	if postgres, installed := postgresSystem(); installed && s.postgres {
		systems = append(systems, postgres)
	}
	all, err := s.measureAll(ctx, systems)
	if err != nil {
		return err
	}
	s.printBeside("etcd", systems, all)
	return os.WriteFile(filepath.Join(s.outDir, "throughput.svg"), chart(all, systems), 0o644)
}

// stores measures kvd on each of its Raft stores.
func (s *settings) stores(ctx context.Context) error {
	systems := []system{s.kvdSystem("shared"), s.kvdSystem("bolt", "--raft-store", "bolt")}
	all, err := s.measureAll(ctx, systems)
	if err != nil {
		return err
	}
	s.printBeside("shared", systems, all)
	return nil
}

// measureAll runs the systems in turn, each freshly started in every round, so
// that a change in the machine's speed falls on all of them.
func (s *settings) measureAll(ctx context.Context, systems []system) (results, error) {
	all := make(results)
	for _, sc := range scenarios() {
		all[sc] = make(map[string]series)
	}
	for round := range s.rounds {
		for _, sys := range systems {
			log.Printf("round %d of %d: %s", round+1, s.rounds, sys.name)
			err := s.deploy(ctx, sys, accounts(), func(d *deployment) error { return s.round(ctx, sys, d, all) })
			if err != nil {
				return nil, fmt.Errorf("%s: %w", sys.name, err)
			}
		}
	}
	return all, nil
}

// printBeside prints each system's figures, and their ratios to those of the peer.
func (s *settings) printBeside(peer string, systems []system, all results) {
	t := s.table("Beside "+peer, "Workload", "System", "Per second", "× "+peer, "p50, ms", "× "+peer, "p99, ms", "CPU per operation, µs", "MiB per node")
	for _, sc := range scenarios() {
		base := all[sc][peer]
		name := sc.name // shown in the scenario's first row only
		for _, sys := range systems {
			if m := all[sc][sys.name]; m != nil {
				t.row(name, sys.name, m.of(rate).String(), figure(m.of(rate).median/base.of(rate).median),
					m.of(p50).String(), figure(m.of(p50).median/base.of(p50).median), m.of(p99).String(),
					m.of(cpuMicros).String(), m.of(resident).String())
				name = ""
			}
		}
	}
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
