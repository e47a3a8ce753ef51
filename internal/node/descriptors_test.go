package node

import (
	"testing"

	"github.com/kvd-db/kvd/internal/node/web"
)

func TestClientsLeaveDescriptorsForEnginesAndPeers(t *testing.T) {
	for limit := 256; limit <= 1<<16; limit++ {
		d := divideDescriptors(limit)
		left := limit - d.clients - d.handshakes - web.ConnectionsFor(d.httpCalls) - 2*d.engineFiles
		if left < min(limit/4, maxPeerDescriptors) || d.clients < min(limit/4, maxClients) {
			t.Fatalf("a limit of %d gives %+v, and leaves %d", limit, d, left)
		}
	}
	// The manual gives these numbers.
	for limit, want := range map[int]descriptors{
		1024:  {engineFiles: 128, handshakes: 64, httpCalls: 128, clients: 288},
		4096:  {engineFiles: 512, handshakes: 256, httpCalls: 512, clients: 1152},
		16720: {engineFiles: 1000, handshakes: 1024, httpCalls: 1024, clients: 8192},
	} {
		if got := divideDescriptors(limit); got != want {
			t.Errorf("a limit of %d gives %+v, want %+v", limit, got, want)
		}
	}
}
