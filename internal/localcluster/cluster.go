// Package localcluster runs real kvd processes on loopback, for the demo, tests
// and benchmarks.
//
// New lays a cluster out without starting it, so that the caller can adjust
// each Node first. Launch does all the steps at once.
package localcluster

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/wire"
)

// Config describes a cluster.
type Config struct {
	// Binary is kvd, or another program with its serve command.
	Binary string
	// Dir receives the nodes' data directories and logs. The caller removes it.
	Dir   string
	Nodes int
	// Args and Env are given to every node.
	Args, Env []string
	// TLS makes a CA in Dir, with a certificate for each node and for an admin.
	TLS bool
}

// Cluster is a set of nodes that join each other. Nodes[i] gets the id i+1.
type Cluster struct {
	Nodes []*Node
	// Authority and AdminCerts, a directory, are set if the cluster uses TLS.
	Authority  *certs.Authority
	AdminCerts string
	ports      []*Port
}

// New gives each node a port and a directory.
func New(config Config) (*Cluster, error) {
	c := &Cluster{}
	for i := range config.Nodes {
		port, err := ReservePort()
		if err != nil {
			c.Close()
			return nil, err
		}
		base := filepath.Join(config.Dir, fmt.Sprintf("node%d", i+1))
		c.ports = append(c.ports, port)
		c.Nodes = append(c.Nodes, &Node{
			Binary: config.Binary, Dir: base, LogPath: base + ".log", Address: port.Address(),
			Args: append([]string(nil), config.Args...), Env: append([]string(nil), config.Env...), cluster: c,
		})
	}
	if config.TLS {
		if err := c.issueCertificates(filepath.Join(config.Dir, "certs")); err != nil {
			c.Close()
			return nil, err
		}
	}
	return c, nil
}

func (c *Cluster) issueCertificates(dir string) (err error) {
	const lifetime = 30 * 24 * time.Hour
	if c.Authority, err = certs.NewAuthority(dir, lifetime); err != nil {
		return err
	}
	for _, n := range c.Nodes {
		issued, err := c.Authority.Issue(certs.Principal{Name: filepath.Base(n.Dir), Role: certs.Node}, nil, lifetime)
		if err != nil {
			return err
		}
		n.Args = append(n.Args, "--certs", issued.Dir)
	}
	admin, err := c.Authority.Issue(certs.Principal{Name: "admin", Role: certs.Admin}, nil, lifetime)
	c.AdminCerts = admin.Dir
	return err
}

// ReserveHTTP gives each node a port for HTTP, from its next Start on.
func (c *Cluster) ReserveHTTP() (err error) {
	for _, n := range c.Nodes {
		if n.HTTP, err = c.ReserveAddress(); err != nil {
			return err
		}
	}
	return nil
}

// ReserveAddress returns a free address that is the cluster's until Close.
func (c *Cluster) ReserveAddress() (string, error) {
	port, err := ReservePort()
	if err != nil {
		return "", err
	}
	c.ports = append(c.ports, port)
	return port.Address(), nil
}

// Launch returns a new cluster that serves.
func Launch(ctx context.Context, config Config, layout wire.InitRequest) (*Cluster, error) {
	c, err := New(config)
	if err != nil {
		return nil, err
	}
	err = c.Start(ctx)
	if err == nil {
		err = c.Init(ctx, layout)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Start starts the nodes that are not running, and waits until they answer.
func (c *Cluster) Start(ctx context.Context) error {
	errs := make([]error, len(c.Nodes))
	var starting sync.WaitGroup
	for i, n := range c.Nodes {
		if !n.Running() {
			starting.Go(func() { errs[i] = n.Start(ctx) })
		}
	}
	starting.Wait()
	return errors.Join(errs...)
}

// Init founds the cluster, and returns when it serves.
func (c *Cluster) Init(ctx context.Context, layout wire.InitRequest) error {
	admin, err := client.Open(ctx, c.Endpoints(), client.Settings{Certs: c.AdminCerts, ConnectFor: time.Minute})
	if err != nil {
		return err
	}
	err = admin.Init(ctx, layout)
	return errors.Join(err, admin.Close())
}

// Endpoints returns the addresses that the nodes listen on.
func (c *Cluster) Endpoints() []string {
	addresses := make([]string, len(c.Nodes))
	for i, n := range c.Nodes {
		addresses[i] = n.Address
	}
	return addresses
}

// Kill sends SIGKILL to every node before it waits for any.
func (c *Cluster) Kill() {
	var dying sync.WaitGroup
	for _, n := range c.Nodes {
		dying.Go(n.Kill)
	}
	dying.Wait()
}

// Close kills the nodes and gives their ports up.
func (c *Cluster) Close() {
	c.Kill()
	for _, port := range c.ports {
		port.Release()
	}
}
