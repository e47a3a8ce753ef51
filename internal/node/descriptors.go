package node

import (
	"github.com/kvd-db/kvd/internal/node/web"
)

// The most descriptors that each use is given.
const (
	maxEngineFiles = 1000 // for each of the two engines
	// maxPeerDescriptors allows four links for each node of the largest cluster, and
	// some more for the files that the engines write, snapshots and certificates.
	maxPeerDescriptors = 4*1024 + 128
	maxHandshakes      = 1024
	maxHTTPCalls       = 1024
	maxClients         = 8192
)

// descriptors divides the process's limit of open files. A node that cannot
// open a file has to stop, so clients get only what the engines and the links
// between nodes leave over.
type descriptors struct {
	engineFiles, handshakes, httpCalls, clients int
}

func divideDescriptors(limit int) descriptors {
	d := descriptors{
		engineFiles: min(maxEngineFiles, limit/8),
		handshakes:  min(maxHandshakes, max(limit/16, 1)),
		httpCalls:   min(maxHTTPCalls, max(limit/8, 1)),
	}
	peers := min(maxPeerDescriptors, limit/4)
	left := limit - 2*d.engineFiles - peers - d.handshakes - web.ConnectionsFor(d.httpCalls)
	d.clients = min(maxClients, max(left, 1))
	return d
}
