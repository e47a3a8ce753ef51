package main

import (
	"strings"
	"testing"
)

func TestOneLegFallsBackAndAFailedTripLeavesNothing(t *testing.T) {
	const want = `ada flies OSL-AMS, AMS-NBO-early, NBO-ZNZ
ben flies OSL-AMS, AMS-NBO-late, NBO-ZNZ
cleo stays at home: no seat is left on [AMS-NBO-early AMS-NBO-late]
seats/AMS-NBO-early = 0
seats/AMS-NBO-late = 0
seats/NBO-ZNZ = 3
seats/OSL-AMS = 3
tickets/ada/AMS-NBO-early = booked
tickets/ada/NBO-ZNZ = booked
tickets/ada/OSL-AMS = booked
tickets/ben/AMS-NBO-late = booked
tickets/ben/NBO-ZNZ = booked
tickets/ben/OSL-AMS = booked
`
	var out strings.Builder
	if err := run(t.Context(), &out); err != nil || out.String() != want {
		t.Fatalf("got %v and\n%s", err, &out)
	}
}
