package loadgen

import (
	"context"
	"errors"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/embedded"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestRunMeasuresOnlyItsWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		calls := 0
		r, err := Run(t.Context(), func(context.Context) error {
			calls++
			if calls%20 == 0 {
				time.Sleep(81 * time.Millisecond)
			} else {
				time.Sleep(time.Millisecond)
			}
			return nil
		}, Plan{Clients: 1, Warmup: time.Second + 1, Duration: 10 * time.Second})
		near := func(got, want time.Duration) bool { return math.Abs(float64(got)/float64(want)-1) < 0.01 }
		if err != nil || r.Rate() != 200 || r.Mean != 5*time.Millisecond || !near(r.P50, time.Millisecond) || !near(r.P99, 81*time.Millisecond) {
			t.Fatalf("got %+v, %v", r, err)
		}
	})
}

func TestRunStopsAtAnError(t *testing.T) {
	failure := errors.New("refused")
	if _, err := Run(t.Context(), func(context.Context) error { return failure }, Plan{Clients: 4, Duration: time.Hour}); !errors.Is(err, failure) {
		t.Fatalf("got %v", err)
	}
}

func TestTheAuditNoticesALostTransferAndALostAccount(t *testing.T) {
	ctx := t.Context()
	data := Data{Prefix: "a/", Keys: 10, ValueBytes: 30}
	db, err := embedded.Open(ctx, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	store := KVD{db}
	transfer, err := data.Operation(Transfer, store)
	must(t, err)
	for name, damage := range map[string]func() error{
		"a wrong balance":   func() error { return store.Put(ctx, data.Key(0), data.value(0)) },
		"a missing account": func() error { _, err := db.Delete(ctx, data.Key(0)); return err },
	} {
		must(t, data.Load(ctx, store))
		must(t, transfer(ctx))
		must(t, data.Audit(ctx, store))
		must(t, damage())
		if data.Audit(ctx, store) == nil {
			t.Errorf("the audit passed with %s", name)
		}
	}
}

func TestEveryTransferMovesOneAndTheGuardedOneNeverOverdraws(t *testing.T) {
	ctx := t.Context()
	data := Data{Prefix: "a/", Keys: 2, Bare: true}
	db, err := embedded.Open(ctx, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	store := KVD{db}
	for _, kind := range []Kind{Transfer, Optimistic, Guarded} {
		transfer, err := data.Operation(kind, store)
		must(t, err)
		must(t, data.Check())
		must(t, data.Load(ctx, store))
		must(t, transfer(ctx))
		must(t, data.Audit(ctx, store))
		if value, err := store.Get(ctx, data.Key(0)); string(value) != "999" && string(value) != "1001" {
			t.Errorf("%s left %q, %v", kind, value, err)
		}
	}
	keys := data.pair()
	must(t, store.Put(ctx, keys[0], data.value(0)))
	must(t, store.guarded(ctx, keys))
	if value, err := store.Get(ctx, keys[0]); string(value) != "0" {
		t.Errorf("an empty account was left with %q, %v", value, err)
	}
}
