// Trip books journeys of three flights, each in one transaction. Every attempt
// at a leg is a nested transaction, so a full flight undoes only that attempt,
// and the leg falls back to another. A leg with no flight left undoes the trip.
//
//	go run ./examples/trip
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"github.com/kvd-db/kvd/embedded"
	"github.com/kvd-db/kvd/kv"
)

type flight string

func (f flight) seats() []byte { return []byte("seats/" + f) }

// leg is the flights that would do, best first.
type leg []flight

var errFull = errors.New("no seat is left")

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "trip:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, out io.Writer) (err error) {
	dir, err := os.MkdirTemp("", "kvd-trip")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	db, err := embedded.Open(ctx, dir, embedded.Init([]byte("tickets/")))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()

	for f, seats := range map[flight]int64{"OSL-AMS": 5, "AMS-NBO-early": 1, "AMS-NBO-late": 1, "NBO-ZNZ": 5} {
		if _, err := db.Add(ctx, f.seats(), seats); err != nil {
			return err
		}
	}
	trip := []leg{{"OSL-AMS"}, {"AMS-NBO-early", "AMS-NBO-late"}, {"NBO-ZNZ"}}
	for _, traveller := range []string{"ada", "ben", "cleo"} {
		booked, err := bookTrip(ctx, db, traveller, trip)
		switch {
		case errors.Is(err, errFull):
			fmt.Fprintf(out, "%s stays at home: %v\n", traveller, err)
		case err != nil:
			return err
		default:
			fmt.Fprintf(out, "%s flies %s\n", traveller, strings.Join(booked, ", "))
		}
	}
	return db.View(ctx, func(s *kv.Snapshot) error {
		for pair, err := range s.Scan(ctx, kv.Range{}) {
			if err != nil {
				return err
			}
			fmt.Fprintf(out, "%s = %s\n", pair.Key, pair.Value)
		}
		return nil
	})
}

func bookTrip(ctx context.Context, db *kv.DB, traveller string, trip []leg) (booked []string, err error) {
	_, err = db.Update(ctx, func(tx *kv.Tx) error {
		booked = nil // Update may run this again
		for _, choices := range trip {
			f, err := bookLeg(ctx, tx, traveller, choices)
			if err != nil {
				return err
			}
			booked = append(booked, string(f))
		}
		return nil
	})
	return booked, err
}

func bookLeg(ctx context.Context, tx *kv.Tx, traveller string, choices leg) (flight, error) {
	for _, f := range choices {
		err := tx.Nested(func(tx *kv.Tx) error { return bookFlight(ctx, tx, traveller, f) })
		if !errors.Is(err, errFull) {
			return f, err
		}
	}
	return "", fmt.Errorf("%w on %v", errFull, choices)
}

// bookFlight takes a seat, or fails with errFull and leaves its writes for Nested
// to undo. It reads the number of seats itself, because kv.Min is checked only at
// the commit and would fail the whole trip.
func bookFlight(ctx context.Context, tx *kv.Tx, traveller string, f flight) error {
	ticket := fmt.Appendf(nil, "tickets/%s/%s", traveller, f)
	if err := tx.Put(ticket, []byte("booked")); err != nil {
		return err
	}
	if err := tx.Add(f.seats(), -1); err != nil {
		return err
	}
	value, err := tx.Get(ctx, f.seats(), kv.ForUpdate())
	if err != nil {
		return err
	}
	left, err := strconv.Atoi(string(value))
	if err != nil {
		return err
	}
	if left < 0 {
		return errFull
	}
	return nil
}
