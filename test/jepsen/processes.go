package jepsen

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"syscall"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/localcluster"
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
	proxies proxies
	network interface {
		SetPartition(context.Context, nemesis.Partition) error
		Close()
	}
	admin *client.Client
}

// Launch starts and founds the cluster that a run needs.
func Launch(ctx context.Context, host Host, config Config) (_ *Processes, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	cluster, err := localcluster.New(localcluster.Config{Binary: host.Binary, Dir: host.Dir, Nodes: config.Nodes, Args: []string{
		"--history", keptHistory.String(), "--snapshot-bytes", strconv.Itoa(snapshotBytes), "--keep-outcomes", config.keepOutcomes().String(),
	}})
	if err != nil {
		return nil, err
	}
	p := &Processes{cluster: cluster, proxies: proxies{}}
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
	if err := cluster.Start(ctx); err != nil {
		return nil, err
	}
	if err := cluster.Init(ctx, config.layout()); err != nil {
		return nil, err
	}
	p.admin, err = client.Open(ctx, cluster.Endpoints(), client.Settings{ConnectFor: patience})
	return p, err
}

func (p *Processes) wire(ctx context.Context, host Host) error {
	if !host.Namespaces {
		return p.proxies.interpose(p.cluster.Nodes)
	}
	network, err := netns.New(ctx, len(p.cluster.Nodes))
	if err != nil {
		return err
	}
	p.network = network
	for i, n := range p.cluster.Nodes {
		n.Address, n.Wrapper = network.Address(txn.NodeID(i+1)), network.Enter(txn.NodeID(i+1))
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
	return err
}

// Endpoints implements Cluster.
func (p *Processes) Endpoints() []string { return p.cluster.Endpoints() }

// Connect implements Cluster.
func (p *Processes) Connect(settings *client.Settings) { settings.ConnectFor = patience }

// Health reports a node that is not running, or whose log shows a crash.
func (p *Processes) Health() (err error) {
	alarm := regexp.MustCompile(`(?m)^(panic: |fatal error: |WARNING: DATA RACE|.*the node has failed" ).*`)
	for i, n := range p.cluster.Nodes {
		if line := alarm.FindString(n.Log()); line != "" {
			err = errors.Join(err, fmt.Errorf("%s has %q", n.LogPath, line))
		}
		_, exited := p.running(txn.NodeID(i + 1))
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
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return n.Stop(ctx)
}

// Start implements nemesis.Target.
func (p *Processes) Start(ctx context.Context, id txn.NodeID) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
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

// Leaders implements nemesis.Target.
func (p *Processes) Leaders(ctx context.Context) []txn.NodeID {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	return leaders(p.admin.Status(ctx))
}
