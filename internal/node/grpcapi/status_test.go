package grpcapi

import (
	"testing"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/wire"
)

// The enum is found by name, so a renamed phase would silently become none.
func TestEveryPhaseHasItsEnumValue(t *testing.T) {
	for phase, want := range map[catalog.Phase]api.Group_Phase{
		"":                api.Group_PHASE_UNSPECIFIED,
		catalog.Splitting: api.Group_PHASE_SPLITTING,
		catalog.Gathering: api.Group_PHASE_GATHERING,
		catalog.Freezing:  api.Group_PHASE_FREEZING,
		catalog.Absorbing: api.Group_PHASE_ABSORBING,
		catalog.Thawing:   api.Group_PHASE_THAWING,
	} {
		reply := toStatusResponse(&wire.StatusReply{Shards: []wire.GroupStatus{{ID: 1, Phase: string(phase)}}})
		if got := reply.GetShards()[0].GetPhase(); got != want {
			t.Errorf("%q became %v; want %v", phase, got, want)
		}
	}
}
