package catalog

import (
	"testing"

	"github.com/kvd-db/kvd/internal/codec/codectest"
)

func FuzzMessages(f *testing.F) {
	codectest.Fuzz(f,
		codectest.Seed(f, &issueRequest{Count: 1}),
		codectest.Seed(f, &issueReply{First: 1}),
		codectest.Seed(f, &command{Ceiling: 1}),
	)
}
