package node

import (
	"cmp"
	"log/slog"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/cluster/balancer"
	"github.com/kvd-db/kvd/internal/cluster/controller"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// DefaultHistory is how far back snapshots can read unless told otherwise.
const DefaultHistory = time.Hour

// The defaults of Config.Balance and Config.CopyRate.
const (
	DefaultDeadAfter  = 5 * time.Minute
	DefaultSplitBytes = 512 << 20
	DefaultSplitRate  = 2500
	DefaultCopyRate   = 32 << 20
)

// maxZoneBytes bounds a zone's label.
const maxZoneBytes = 63

// Config describes a node. Only Dir is required.
type Config struct {
	Dir string
	// RaftStore is the store that Dir must have. By default it may have either.
	RaftStore storage.RaftStore
	// Listen is the HOST:PORT to serve on, or empty for no port.
	Listen string
	// Advertise is where other nodes reach this one; by default, what Listen bound.
	Advertise string
	// Zone is the failure domain of this node, such as its rack.
	Zone string
	// Balance applies while this node leads the catalog. Zeroes mean the defaults.
	Balance balancer.Settings
	// CopyRate is the bytes a second at which the node sends snapshots.
	CopyRate int64
	// Join lists the founding nodes, with or without this one, or any nodes of a
	// running cluster. If it is empty, a new node is a cluster of one.
	Join []string
	// Init, if set, founds the cluster as soon as all of Join are up, without
	// waiting for a client to ask. It has no effect on a cluster that exists.
	Init *wire.InitRequest
	// History is how far back snapshots can read.
	History time.Duration
	// Certs is the directory of the node's certificate. It turns on mutual TLS.
	Certs string
	// Insecure allows addresses other than loopback without Certs.
	Insecure bool
	HTTP     HTTPConfig
	// Logger is silent by default.
	Logger *slog.Logger

	// The fields below are the node's surroundings, which tests replace.

	// FS is the file system that holds Dir.
	FS vfs.FS
	// Network replaces TCP between nodes. Its owner delivers to Node.Peers,
	// and addresses may have any form.
	Network rpc.Network
	// Busy, if set, reports whether the machine has little processor time to spare.
	Busy func() bool
	// Wall is the node's clock. Timeouts do not use it.
	Wall       func() time.Time
	Failpoints failpoint.Hook
	Tuning     Tuning

	descriptors descriptors
}

// Tuning holds the sizes and times that tests shrink. Zero means the default.
type Tuning struct {
	Sizes storage.Sizes
	// SnapshotBytes is how much log a group applies between two truncations of its log.
	SnapshotBytes int64
	// KeepOutcomes is how long, at least, an outcome can be resolved.
	KeepOutcomes time.Duration
	// MaxHold is how far beyond History an open snapshot can hold collection back.
	// It does not bind a backup.
	MaxHold time.Duration
	// ComparePeriod is the least time between two comparisons of a group's replicas.
	ComparePeriod time.Duration
	// MinFreeBytes is the free disk space below which puts are refused.
	MinFreeBytes uint64
	// MaxDescriptors is how many files and connections the process may have open.
	MaxDescriptors int
	// The bounds on what a node holds for its clients: see docs/limits.md.
	MaxConnections, MaxOpen, MaxBufferedBytes int
	MaxRequestBytes, MaxLocks, MaxLockBytes   int64
}

func (c *Config) fillDefaults() {
	c.History = cmp.Or(c.History, DefaultHistory)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	c.FS = cmp.Or(c.FS, vfs.Default)
	if c.Wall == nil {
		c.Wall = time.Now
	}
	c.CopyRate = cmp.Or(c.CopyRate, DefaultCopyRate)

	b := &c.Balance
	b.DeadAfter = cmp.Or(b.DeadAfter, DefaultDeadAfter)
	b.SplitBytes = cmp.Or(b.SplitBytes, DefaultSplitBytes)
	b.SplitRate = cmp.Or(b.SplitRate, DefaultSplitRate)
	b.Sustain = cmp.Or(b.Sustain, 30*time.Second)

	t := &c.Tuning
	t.Sizes = cmp.Or(t.Sizes, storage.DefaultSizes())
	t.SnapshotBytes = cmp.Or(t.SnapshotBytes, 16<<20)
	t.KeepOutcomes = cmp.Or(t.KeepOutcomes, 10*time.Minute)
	t.MaxHold = cmp.Or(t.MaxHold, time.Hour)
	t.ComparePeriod = cmp.Or(t.ComparePeriod, time.Minute)
	t.MinFreeBytes = cmp.Or(t.MinFreeBytes, 256<<20)
	t.MaxDescriptors = cmp.Or(t.MaxDescriptors, descriptorLimit())
	c.descriptors = divideDescriptors(t.MaxDescriptors)
	t.Sizes.OpenFiles = c.descriptors.engineFiles
	t.MaxConnections = cmp.Or(t.MaxConnections, c.descriptors.clients)
	t.MaxOpen = cmp.Or(t.MaxOpen, 65536)
	t.MaxBufferedBytes = cmp.Or(t.MaxBufferedBytes, 1<<30)
	t.MaxRequestBytes = cmp.Or(t.MaxRequestBytes, defaultRequestBytes)
	// One transaction of txn.MaxTxnBytes in the shortest keys must still fit.
	t.MaxLocks = cmp.Or(t.MaxLocks, 25_000_000)
	t.MaxLockBytes = cmp.Or(t.MaxLockBytes, 1<<30)
}

func (c *Config) check() error {
	if c.History < time.Second {
		return txn.Invalid.Errorf("the history is %v; it must be at least 1s", c.History)
	}
	if c.Balance.DeadAfter < time.Second {
		return txn.Invalid.Errorf("a node would count as dead after %v; that must be at least 1s", c.Balance.DeadAfter)
	}
	if len(c.Zone) > maxZoneBytes || strings.ContainsFunc(c.Zone, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return txn.Invalid.Errorf("the zone %.80q is not up to %d printable ASCII characters without spaces", c.Zone, maxZoneBytes)
	}
	if _, err := storage.ParseRaftStore(string(c.RaftStore)); err != nil {
		return err
	}
	if c.Network != nil {
		return nil // Its addresses may have any form.
	}
	return c.checkAddresses()
}

func (c *Config) checkAddresses() error {
	if c.Listen == "" && (len(c.Join) > 0 || c.Advertise != "") {
		return txn.Invalid.Errorf("a member of a cluster needs an address to listen on")
	}
	for _, address := range c.Join {
		if err := client.CheckAddress(address); err != nil {
			return err
		}
	}
	for _, address := range []string{c.Listen, c.Advertise} {
		if address == "" {
			continue
		}
		if err := client.CheckAddress(address); err != nil {
			return err
		}
	}
	if public := cmp.Or(c.Advertise, c.Listen); len(c.Join) > 0 && controller.Unreachable(public) {
		return txn.Invalid.Errorf("other nodes cannot reach %q; give an address to advertise", public)
	}
	return nil
}
