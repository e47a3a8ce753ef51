package node

import (
	"context"
	"net"
	"slices"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/node/access"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// loadCertificates loads the certificates, or makes sure that it is safe to have none.
func (n *Node) loadCertificates(ctx context.Context) (err error) {
	if n.config.Certs == "" {
		return n.config.checkExposure(ctx, n.config.Listen)
	}
	if n.config.Insecure {
		return txn.Invalid.Errorf("--certs and --insecure contradict each other; give one")
	}
	n.certs, err = certs.OpenNode(n.config.Certs, n.config.Logger)
	if err != nil {
		return err
	}
	if self := n.certs.Self(); self.Role != certs.Node {
		return txn.Invalid.Errorf("%q holds the certificate of a client, %.64q; make a node's with 'kvd certs node'", n.config.Certs, self.Name)
	}
	return nil
}

// checkExposure refuses to serve other machines without certificates, unless
// that was asked for.
func (c *Config) checkExposure(ctx context.Context, address string) error {
	if c.Certs != "" || c.Insecure || address == "" {
		return nil
	}
	host, _, _ := net.SplitHostPort(address)
	var ips []net.IP
	if host != "" {
		var err error
		if ips, err = net.DefaultResolver.LookupIP(ctx, "ip", host); err != nil {
			return txn.Invalid.Errorf("cannot listen on %s: %v", address, err)
		}
	}
	if len(ips) == 0 || slices.ContainsFunc(ips, func(ip net.IP) bool { return !ip.IsLoopback() }) {
		return txn.Invalid.Errorf("%s is not a loopback address, and anyone who reached it could read and change everything; give --certs DIR (see 'kvd certs'), or --insecure", address)
	}
	return nil
}

// remoteClients is Clients for requests that come through a port. Unlike those of an
// embedding program, they are checked for their rights and their size.
func (n *Node) remoteClients() rpc.Caller {
	clients := n.Clients()
	if n.certs != nil {
		clients = access.Guard(clients)
	}
	return refuseOversized(clients, n.config.Tuning.MaxRequestBytes)
}
