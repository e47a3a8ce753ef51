package jepsen

import (
	"context"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/localcluster"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/test/jepsen/proxy"
	"github.com/kvd-db/kvd/txn"
)

// proxies holds the link that each proxy is part of. From dials To through one
// proxy for each address of To.
type proxies map[*proxy.Proxy]nemesis.Link

// interpose makes the proxies and tells the nodes to use them.
func (ps proxies) interpose(nodes []*localcluster.Node, addresses [][]string) error {
	for i, from := range nodes {
		for k := range nodes {
			if i == k {
				continue
			}
			for _, address := range addresses[k] {
				p, err := proxy.Listen(address)
				if err != nil {
					return err
				}
				ps[p] = nemesis.Link{From: txn.NodeID(i + 1), To: txn.NodeID(k + 1)}
				from.Args = append(from.Args, "--proxy", address+"="+p.Address())
			}
		}
	}
	return nil
}

func (ps proxies) SetPartition(_ context.Context, cut nemesis.Partition) error {
	for p, link := range ps {
		out := slices.Contains(cut.Links, link)
		back := slices.Contains(cut.Links, nemesis.Link{From: link.To, To: link.From})
		p.Change(func(c *proxy.Condition) {
			c.Reset = out && cut.Reset
			c.StallOut = out && !cut.Reset
			c.StallBack = back && !cut.Reset
		})
	}
	return nil
}

func (ps proxies) setDelay(delay time.Duration) {
	for p := range ps {
		p.Change(func(c *proxy.Condition) { c.Delay = delay })
	}
}

func (ps proxies) Close() {
	for p := range ps {
		p.Close()
	}
}
