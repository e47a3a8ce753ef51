package ctl

import (
	"context"
	"errors"
	"time"

	"github.com/kvd-db/kvd/internal/loadgen"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

const maxBenchClients = 100_000

// Benchmark is a run of one workload on keys of its own.
type Benchmark struct {
	Kind     loadgen.Kind
	Data     loadgen.Data
	Clients  int
	Duration time.Duration
}

func (b Benchmark) check() error {
	_, kindErr := b.Data.Operation(b.Kind, loadgen.KVD{})
	err := errors.Join(kindErr, b.Data.Check())
	switch {
	case err != nil:
		return txn.Invalid.Recode(err)
	case b.Data.Prefix == "":
		return txn.Invalid.Errorf("the prefix is empty; give one that no other data uses")
	case b.Clients < 1 || b.Clients > maxBenchClients:
		return txn.Invalid.Errorf("cannot run %d clients; choose 1 to %d", b.Clients, maxBenchClients)
	case b.Duration <= 0:
		return txn.Invalid.Errorf("the duration is %v; it must be positive", b.Duration)
	case b.Data.ValueBytes > txn.MaxValueBytes:
		return txn.TooLarge.Errorf("a value would be %d bytes; the limit is 4 MiB (%d bytes)", b.Data.ValueBytes, txn.MaxValueBytes)
	}
	return txn.CheckKey(b.Data.Key(b.Data.Keys - 1))
}

// Bench loads the keys, measures the workload, checks the accounts' total, and
// deletes the keys. It refuses a prefix that is in use.
func (s *Session) Bench(ctx context.Context, b Benchmark) (result loadgen.Result, err error) {
	ctx, cancel := s.longJob(ctx)
	defer cancel()
	if err := b.check(); err != nil {
		return result, err
	}
	if err := s.connect(ctx); err != nil {
		return result, err
	}
	db, err := kv.Open(ctx, s.Endpoints, kv.Certs(s.Certs))
	if err != nil {
		return result, err
	}
	defer func() { _ = db.Close() }() // fails only for an embedded store
	store := loadgen.KVD{DB: db}
	prefix := []byte(b.Data.Prefix)
	refuse := func([]byte) error {
		return txn.Invalid.Errorf("there are keys under %q already; delete them, or choose another --prefix", prefix)
	}
	if err := store.Scan(ctx, prefix, refuse); err != nil {
		return result, err
	}
	if result, err = b.run(ctx, store); err != nil {
		// The error loses its code, because a benchmark is not a transaction that
		// the user could resolve or run again.
		err = txn.Internal.Errorf("the benchmark stopped: %v", err)
	}
	cleanup, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	if _, failure := db.DeleteRange(cleanup, kv.Prefix(prefix)); failure != nil {
		err = txn.Internal.Errorf("the keys under %q may be left; remove them with 'kvctl del --prefix' (%v)", prefix, errors.Join(err, failure))
	}
	return result, err
}

func (b Benchmark) run(ctx context.Context, store loadgen.Store) (loadgen.Result, error) {
	op, err := b.Data.Operation(b.Kind, store)
	if err != nil {
		return loadgen.Result{}, err
	}
	if err := b.Data.Load(ctx, store); err != nil {
		return loadgen.Result{}, err
	}
	result, err := loadgen.Run(ctx, op, loadgen.Plan{Clients: b.Clients, Warmup: min(b.Duration/4, 2*time.Second), Duration: b.Duration})
	if err != nil {
		return result, err
	}
	return result, b.Data.Audit(ctx, store)
}

// Bench prints what a benchmark measured.
func (p *Printer) Bench(b Benchmark, r loadgen.Result) error {
	ms := func(d time.Duration) float64 { return d.Seconds() * 1000 }
	if p.format == JSON {
		return printJSON(p, struct {
			Workload   loadgen.Kind `json:"workload"`
			Clients    int          `json:"clients"`
			Operations int64        `json:"operations"`
			PerSecond  float64      `json:"per_second"`
			P50        float64      `json:"p50_ms"`
			P99        float64      `json:"p99_ms"`
		}{b.Kind, b.Clients, r.Operations, r.Rate(), ms(r.P50), ms(r.P99)})
	}
	p.printf("%s, %d clients: %.0f per second, p50 %.2f ms, p99 %.2f ms\n", b.Kind, b.Clients, r.Rate(), ms(r.P50), ms(r.P99))
	return nil
}
