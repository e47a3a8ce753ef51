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

// proxies holds, for each link, the proxy through which From dials To.
type proxies map[nemesis.Link]*proxy.Proxy

// interpose makes the proxies and tells the nodes to use them.
func (ps proxies) interpose(nodes []*localcluster.Node) error {
	for i, from := range nodes {
		for k, to := range nodes {
			if i == k {
				continue
			}
			p, err := proxy.Listen(to.Address)
			if err != nil {
				return err
			}
			ps[nemesis.Link{From: txn.NodeID(i + 1), To: txn.NodeID(k + 1)}] = p
			from.Args = append(from.Args, "--proxy", to.Address+"="+p.Address())
		}
	}
	return nil
}

func (ps proxies) SetPartition(_ context.Context, cut nemesis.Partition) error {
	for link, p := range ps {
		out, back := slices.Contains(cut.Links, link), slices.Contains(cut.Links, nemesis.Link{From: link.To, To: link.From})
		p.Change(func(c *proxy.Condition) {
			c.Reset, c.StallOut, c.StallBack = out && cut.Reset, out && !cut.Reset, back && !cut.Reset
		})
	}
	return nil
}

func (ps proxies) setDelay(delay time.Duration) {
	for _, p := range ps {
		p.Change(func(c *proxy.Condition) { c.Delay = delay })
	}
}

func (ps proxies) Close() {
	for _, p := range ps {
		p.Close()
	}
}
