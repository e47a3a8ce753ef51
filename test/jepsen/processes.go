package jepsen

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/localcluster"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/test/jepsen/netns"
	"github.com/kvd-db/kvd/txn"
)

// Host says how real nodes are run.
type Host struct {
	// Binary is the testnode command.
	Binary string
	// Dir receives the nodes' logs and data.
	Dir string
	// Namespaces replaces the proxies with package netns, which cannot delay.
	Namespaces bool
}

// Processes is a Cluster of real nodes.
type Processes struct {
	cluster *localcluster.Cluster
	config  Config
	proxies proxies
	network interface {
		SetPartition(context.Context, nemesis.Partition) error
		Close()
	}
	admin *client.Client
	dir   string
	// addresses holds each machine's two addresses, and moved says which is in use.
	addresses [][]string
	moved     []atomic.Bool
}

// Launch starts and founds the cluster that a run needs.
func Launch(ctx context.Context, host Host, config Config) (_ *Processes, err error) {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	cluster, err := localcluster.New(localcluster.Config{Binary: host.Binary, Dir: host.Dir, Nodes: config.machines(), Args: nodeArgs(host, config)})
	if err != nil {
		return nil, err
	}
	p := &Processes{cluster: cluster, config: config, proxies: proxies{}, dir: host.Dir, moved: make([]atomic.Bool, config.machines())}
	p.network = p.proxies
	defer func() {
		if err != nil {
			p.Close()
		}
	}()
	for _, n := range cluster.Nodes {
		n.Args = append(n.Args, "--clock-file", clockFile(n))
	}
	if err := p.wire(ctx, host); err != nil {
		return nil, err
	}
	return p, p.found(ctx, config)
}

// nodeArgs returns the flags that all nodes share. Zero is the default of testnode's own flags.
func nodeArgs(host Host, config Config) []string {
	t, b := config.Tuning, config.balance()
	return []string{
		"--history", cmp.Or(t.History, node.DefaultHistory).String(), "--copy-bytes", fmt.Sprint(config.copyRate()),
		"--dead-after", b.DeadAfter.String(), "--shard-size", fmt.Sprint(b.SplitBytes), "--shard-load", fmt.Sprint(b.SplitRate),
		"--sustain", b.Sustain.String(), "--snapshot-bytes", fmt.Sprint(t.SnapshotBytes), "--keep-outcomes", t.KeepOutcomes.String(),
		"--raft-store", string(cmp.Or(config.RaftStore, storage.SharedRaftStore)), "--trap-file", filepath.Join(host.Dir, trapFile),
	}
}

func (p *Processes) found(ctx context.Context, config Config) (err error) {
	founders := p.cluster.Endpoints()[:config.Nodes]
	for _, n := range p.cluster.Nodes[:config.Nodes] {
		n.Join = founders
		if err := n.Start(ctx); err != nil {
			return err
		}
	}
	for _, n := range p.cluster.Nodes {
		n.Join = slices.Concat(p.addresses...)
	}
	if p.admin, err = client.Open(ctx, slices.Concat(p.addresses...), client.Settings{ConnectFor: stepTimeout, Reach: client.OnlyGiven}); err != nil {
		return err
	}
	return p.admin.Init(ctx, config.layout())
}

func (p *Processes) wire(ctx context.Context, host Host) error {
	if !host.Namespaces {
		for _, n := range p.cluster.Nodes {
			other, err := p.cluster.ReserveAddress()
			if err != nil {
				return err
			}
			p.addresses = append(p.addresses, []string{n.Address, other})
		}
		return p.proxies.interpose(p.cluster.Nodes, p.addresses)
	}
	network, err := netns.New(ctx, len(p.cluster.Nodes))
	if err != nil {
		return err
	}
	p.network = network
	for i, n := range p.cluster.Nodes {
		p.addresses = append(p.addresses, network.Addresses(txn.NodeID(i+1)))
		n.Address = p.addresses[i][0]
		n.Wrapper = network.Enter(txn.NodeID(i + 1))
		n.Args = append(n.Args, "--insecure")
	}
	return nil
}

func clockFile(n *localcluster.Node) string { return n.Dir + ".clock" }

// Close kills the nodes and takes their network down. Their files stay.
func (p *Processes) Close() {
	if p.admin != nil {
		_ = p.admin.Close()
	}
	p.cluster.Close()
	p.network.Close()
}

// RemoveData deletes what the closed nodes stored, and keeps their logs.
func (p *Processes) RemoveData() (err error) {
	for _, n := range p.cluster.Nodes {
		err = errors.Join(err, os.RemoveAll(n.Dir), os.RemoveAll(clockFile(n)))
	}
	return errors.Join(err, os.RemoveAll(p.imageDir()))
}

// Machine implements Cluster.
func (p *Processes) Machine(address string) txn.NodeID {
	return txn.NodeID(1 + slices.IndexFunc(p.addresses, func(both []string) bool { return slices.Contains(both, address) }))
}

// Address implements Cluster.
func (p *Processes) Address(id txn.NodeID) string {
	if p.moved[id-1].Load() {
		return p.addresses[id-1][1]
	}
	return p.addresses[id-1][0]
}

// Readdress implements Cluster.
func (p *Processes) Readdress(id txn.NodeID) error {
	p.moved[id-1].Store(!p.moved[id-1].Load())
	p.cluster.Nodes[id-1].Address = p.Address(id)
	return nil
}

// Wipe implements Cluster.
func (p *Processes) Wipe(id txn.NodeID) error { return os.RemoveAll(p.cluster.Nodes[id-1].Dir) }

func (p *Processes) imageDir() string { return filepath.Join(p.dir, "image") }

// SaveImage implements Cluster.
func (p *Processes) SaveImage(id txn.NodeID) error {
	if err := replaceDir(p.imageDir(), p.cluster.Nodes[id-1].Dir); err != nil {
		return err
	}
	return os.RemoveAll(filepath.Join(p.imageDir(), asideDir))
}

// LoadImage implements Cluster.
func (p *Processes) LoadImage(id txn.NodeID) error {
	return replaceDir(p.cluster.Nodes[id-1].Dir, p.imageDir())
}

func replaceDir(dir, source string) error {
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	return os.CopyFS(dir, os.DirFS(source))
}

// Dial implements Cluster.
func (p *Processes) Dial(ctx context.Context, address string) (client.Conn, error) {
	return rpc.Dial(ctx, address, rpc.ClientPort, nil)
}

// Status implements Cluster.
func (p *Processes) Status(ctx context.Context) (*wire.StatusReply, error) {
	return p.admin.Status(ctx)
}

// Health reports a node that is not running, and any whose log shows a crash.
func (p *Processes) Health(running []txn.NodeID) (err error) {
	for _, n := range p.cluster.Nodes {
		if line := p.config.firstAlarm(n.Log()); line != "" {
			err = errors.Join(err, fmt.Errorf("%s has %q", n.LogPath, line))
		}
	}
	for _, id := range running {
		_, exited := p.running(id)
		err = errors.Join(err, exited)
	}
	return err
}

func (p *Processes) running(id txn.NodeID) (*localcluster.Node, error) {
	n := p.cluster.Nodes[id-1]
	if !n.Running() {
		return nil, fmt.Errorf("node %d has exited; see %s", id, n.LogPath)
	}
	return n, nil
}

// Kill sends SIGKILL.
func (p *Processes) Kill(id txn.NodeID) error {
	n, err := p.running(id)
	if err == nil {
		n.Kill()
	}
	return err
}

// Stop sends SIGTERM, and fails unless the node exits with status 0.
func (p *Processes) Stop(ctx context.Context, id txn.NodeID) error {
	n, err := p.running(id)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	return n.Stop(ctx)
}

// Start implements nemesis.Target.
func (p *Processes) Start(ctx context.Context, id txn.NodeID) error {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	return p.cluster.Nodes[id-1].Start(ctx)
}

// SetPaused sends SIGSTOP or SIGCONT.
func (p *Processes) SetPaused(id txn.NodeID, paused bool) error {
	n, err := p.running(id)
	if err != nil {
		return err
	}
	if paused {
		return n.Signal(syscall.SIGSTOP)
	}
	return n.Signal(syscall.SIGCONT)
}

// SetPartition implements nemesis.Target.
func (p *Processes) SetPartition(ctx context.Context, cut nemesis.Partition) error {
	return p.network.SetPartition(ctx, cut)
}

// SetDelay implements nemesis.Target.
func (p *Processes) SetDelay(delay time.Duration) { p.proxies.setDelay(delay) }

// SetClock implements nemesis.Target.
func (p *Processes) SetClock(id txn.NodeID, offset time.Duration) error {
	return os.WriteFile(clockFile(p.cluster.Nodes[id-1]), []byte(offset.String()), 0o600)
}

// trapFile lists the armed points. The node that reaches one renames the file,
// to its data directory's name, sprungMark and the point, and kills itself.
const trapFile, sprungMark = "traps", ".sprung."

// SetTraps implements Cluster.
func (p *Processes) SetTraps(points []failpoint.Point) error {
	path := filepath.Join(p.dir, trapFile)
	if len(points) == 0 {
		return os.RemoveAll(path)
	}
	return os.WriteFile(path, []byte(List(points)), 0o600)
}

func (p *Processes) sprung() (crash Crash, path string) {
	entries, _ := os.ReadDir(p.dir) // without it, every other call fails too
	for _, e := range entries {
		if dir, point, ok := strings.Cut(e.Name(), sprungMark); ok {
			i := slices.IndexFunc(p.cluster.Nodes, func(n *localcluster.Node) bool { return filepath.Base(n.Dir) == dir })
			return Crash{Machine: txn.NodeID(i + 1), Point: failpoint.Point("layout/" + point)}, filepath.Join(p.dir, e.Name())
		}
	}
	return Crash{}, ""
}

// Sprung implements Cluster.
func (p *Processes) Sprung() Crash {
	crash, _ := p.sprung()
	return crash
}

// ForgetSprung implements Cluster.
func (p *Processes) ForgetSprung() error {
	_, path := p.sprung()
	return os.Remove(path)
}
