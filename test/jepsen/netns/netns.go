// Package netns gives each node a network namespace, and partitions them with
// nftables. It needs Linux, root, and the commands ip, nft and nsenter.
//
//	runner's namespace:  bridge 10.77.0.254
//	                     |       |       |      veth
//	node namespaces:   10.77.0.1 .2      .3     nftables on input
//
// No namespace has a route to anywhere else. None has a name either, so the
// kernel removes them with the run's last process, however that ends.
package netns

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/txn"
)

// A node listens on one of these ports.
const port, otherPort = 7400, 7401

// Network is a bridge in this process's namespace, and a namespace for each node.
type Network struct {
	// spaces keep the namespaces alive. Node i has spaces[i-1].
	spaces []*os.File
}

// Available says what is missing to make namespaces, if anything.
func Available() error {
	if os.Geteuid() != 0 {
		return errors.New("network namespaces need root")
	}
	for _, tool := range []string{"ip", "nft", "nsenter"} {
		if _, err := exec.LookPath(tool); err != nil {
			return fmt.Errorf("network namespaces need %s; install iproute2, nftables and util-linux", tool)
		}
	}
	return nil
}

// New builds the network. It refuses to touch a namespace that is in use, so
// the process must have been started by Isolated.
func New(ctx context.Context, nodes int) (*Network, error) {
	interfaces, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(interfaces, func(i net.Interface) bool { return i.Flags&net.FlagUp != 0 }) {
		return nil, errors.New("this process is not in a new network namespace")
	}
	const bridge = "link set lo up\nlink add hub type bridge\naddress add 10.77.0.254/24 dev hub\nlink set hub up\n"
	err = run(ctx, bridge, "ip", "-batch", "-")
	n := &Network{}
	for i := 1; i <= nodes && err == nil; i++ {
		err = n.add(ctx, txn.NodeID(i))
	}
	if err != nil {
		n.Close()
		return nil, err
	}
	return n, nil
}

func (n *Network) add(ctx context.Context, node txn.NodeID) error {
	space, err := newNamespace()
	if err != nil {
		return fmt.Errorf("making a network namespace: %w", err)
	}
	n.spaces = append(n.spaces, space)
	outside := fmt.Sprintf("link add node%d type veth peer name eth0 netns %s\nlink set node%[1]d master hub up\n", node, n.path(node))
	if err := run(ctx, outside, "ip", "-batch", "-"); err != nil {
		return err
	}
	inside := fmt.Sprintf("link set lo up\naddress add %s/24 dev eth0\nlink set eth0 up\n", host(node))
	return run(ctx, inside, append(n.Enter(node), "ip", "-batch", "-")...)
}

func host(node txn.NodeID) string { return fmt.Sprintf("10.77.0.%d", node) }

func (n *Network) path(node txn.NodeID) string {
	return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), n.spaces[node-1].Fd())
}

// Addresses returns the two addresses at which a node may listen.
func (n *Network) Addresses(node txn.NodeID) []string {
	return []string{fmt.Sprintf("%s:%d", host(node), port), fmt.Sprintf("%s:%d", host(node), otherPort)}
}

// Enter returns the words that run a command in a node's namespace.
func (n *Network) Enter(node txn.NodeID) []string {
	return []string{"nsenter", "--net=" + n.path(node)}
}

// SetPartition replaces the rules of every node.
func (n *Network) SetPartition(ctx context.Context, p nemesis.Partition) error {
	verdict := "drop"
	if p.Reset {
		verdict = fmt.Sprintf("tcp dport %d-%d reject with tcp reset", port, otherPort)
	}
	for i := range n.spaces {
		node := txn.NodeID(i + 1)
		script := "flush ruleset\nadd table ip faults\nadd chain ip faults input { type filter hook input priority 0; }\n"
		for _, link := range p.Links {
			if link.To == node {
				script += fmt.Sprintf("add rule ip faults input ip saddr %s %s\n", host(link.From), verdict)
			}
		}
		if err := run(ctx, script, append(n.Enter(node), "nft", "-f", "-")...); err != nil {
			return err
		}
	}
	return nil
}

// Close lets the namespaces go, once their nodes have ended.
func (n *Network) Close() {
	for _, space := range n.spaces {
		_ = space.Close()
	}
}

func run(ctx context.Context, input string, words ...string) error {
	cmd := exec.CommandContext(ctx, words[0], words[1:]...)
	cmd.Stdin = strings.NewReader(input)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", strings.Join(words, " "), err, out)
	}
	return nil
}
