package client

import (
	"testing"
	"time"

	"github.com/kvd-db/kvd/txn"
)

func TestAgesFollowTheOrderOfBegins(t *testing.T) {
	var c clock
	noon := txn.Timestamp(12 * time.Hour)
	if first, second := c.age(noon), c.age(noon.Add(-time.Millisecond)); second <= first {
		t.Errorf("after a delayed reading, age %d follows %d", second, first)
	}
	if corrected := noon.Add(-time.Hour); c.age(corrected) != corrected {
		t.Error("ages stay ahead after the time was corrected")
	}
}
