package embedded

import (
	"bytes"
	"log/slog"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/wire"
)

// Option configures Open.
type Option interface{ apply(*node.Config) }

type option func(*node.Config)

func (o option) apply(config *node.Config) { o(config) }

// History sets how far back ViewAt can read: at least a second, and by default
// an hour.
func History(d time.Duration) Option {
	return option(func(c *node.Config) { c.History = d })
}

// RaftStoreKind names a way to keep Raft logs, terms and votes on disk.
type RaftStoreKind string

const (
	// SharedRaftStore keeps all groups in one log, where they share their syncs.
	SharedRaftStore RaftStoreKind = "shared"
	// BoltRaftStore keeps each group in a file of hashicorp/raft-boltdb.
	BoltRaftStore RaftStoreKind = "bolt"
)

// RaftStore chooses the Raft store of a new directory. Open refuses a directory
// that was made with the other store. Without this option, a directory keeps the
// store that it has, and a new one gets SharedRaftStore.
func RaftStore(kind RaftStoreKind) Option {
	return option(func(c *node.Config) { c.RaftStore = storage.RaftStore(kind) })
}

// Logger receives the node's log, which is otherwise discarded.
func Logger(logger *slog.Logger) Option {
	return option(func(c *node.Config) { c.Logger = logger })
}

// Listen serves other nodes, kvctl, kv and gRPC clients on HOST:PORT. An address
// other than loopback needs Certs or Insecure.
func Listen(address string) Option {
	return option(func(c *node.Config) { c.Listen = address })
}

// Certs demands mutual TLS on the port, and uses it towards other nodes. dir
// holds a node's certificate from kvd certs, which can be renewed while the
// store is open. The program's own DB may do everything.
func Certs(dir string) Option {
	return option(func(c *node.Config) { c.Certs = dir })
}

// Insecure lets Listen take any address without Certs. Whoever reaches it can
// read and change everything.
func Insecure() Option {
	return option(func(c *node.Config) { c.Insecure = true })
}

// HTTP serves the API as JSON, metrics, health checks and the dashboard on
// HOST:PORT. It needs Listen, and follows the same rules.
func HTTP(address string) Option {
	return option(func(c *node.Config) { c.HTTP.Listen = address })
}

// Advertise sets the HOST:PORT at which other nodes reach this one, if that is
// not the address given to Listen.
func Advertise(address string) Option {
	return option(func(c *node.Config) { c.Advertise = address })
}

// Join makes the node a member of the cluster of these nodes, with or without
// its own address. It needs Listen. A new node enters the cluster if that
// exists. Otherwise they wait for kvctl init, unless one has the Init option.
func Join(addresses ...string) Option {
	return option(func(c *node.Config) { c.Join = slices.Clone(addresses) })
}

// Zone names the failure domain of the node, such as its rack. Each
// group's replicas are spread over as many zones as there are.
func Zone(label string) Option {
	return option(func(c *node.Config) { c.Zone = label })
}

// DeadAfter sets how long a node may be silent before its replicas are
// replaced: at least a second, and by default five minutes. Give every member
// the same.
func DeadAfter(d time.Duration) Option {
	return option(func(c *node.Config) { c.Balance.DeadAfter = d })
}

// Init founds the cluster, with a shard starting at each of the keys, as soon
// as every node of Join is up, or at once if there is no Join. Any number of
// members may have it. It has no effect on a cluster that exists.
func Init(splitAt ...[]byte) Option {
	req := &wire.InitRequest{}
	for _, key := range splitAt {
		req.SplitAt = append(req.SplitAt, bytes.Clone(key))
	}
	return option(func(c *node.Config) { c.Init = req })
}
