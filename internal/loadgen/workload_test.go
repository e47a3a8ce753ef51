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

func TestRunMeasuresOnlyItsWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		calls := 0
		r, err := Run(t.Context(), func(context.Context) error {
			if calls++; calls%20 == 0 {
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
	ctx, data := t.Context(), Data{Prefix: "a/", Keys: 10, ValueBytes: 30}
	db, err := embedded.Open(ctx, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	store := KVD{db}
	transfer, err := data.Operation(Transfer, store)
	for name, damage := range map[string]func() error{
		"a wrong balance":   func() error { return store.Put(ctx, data.Key(0), data.value(0)) },
		"a missing account": func() error { _, err := db.Delete(ctx, data.Key(0)); return err },
	} {
		if err := errors.Join(err, data.Load(ctx, store), transfer(ctx), data.Audit(ctx, store), damage()); err != nil {
			t.Fatal(err)
		}
		if data.Audit(ctx, store) == nil {
			t.Errorf("the audit passed with %s", name)
		}
	}
}

func TestEveryTransferMovesOneAndTheGuardedOneNeverOverdraws(t *testing.T) {
	ctx, data := t.Context(), Data{Prefix: "a/", Keys: 2, Bare: true}
	db, err := embedded.Open(ctx, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	store := KVD{db}
	for _, kind := range []Kind{Transfer, Optimistic, Guarded} {
		transfer, err := data.Operation(kind, store)
		if err = errors.Join(err, data.Check(), data.Load(ctx, store), transfer(ctx), data.Audit(ctx, store)); err != nil {
			t.Fatal(err)
		}
		if value, err := store.Get(ctx, data.Key(0)); string(value) != "999" && string(value) != "1001" {
			t.Errorf("%s left %q, %v", kind, value, err)
		}
	}
	keys := data.pair()
	if err := errors.Join(store.Put(ctx, keys[0], data.value(0)), store.guarded(ctx, keys)); err != nil {
		t.Fatal(err)
	}
	if value, err := store.Get(ctx, keys[0]); string(value) != "0" {
		t.Errorf("an empty account was left with %q, %v", value, err)
	}
}
