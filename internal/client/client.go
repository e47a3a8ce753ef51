package client

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// Client talks to one cluster. It is safe for concurrent use.
type Client struct {
	settings  Settings
	given     []*endpoint // the endpoints that Open was given
	roster    roster
	current   atomic.Pointer[endpoint] // the endpoint to try first
	cluster   atomic.Uint64            // the pinned txn.ClusterID
	clock     clock
	leases    leases
	routes    routes
	tasks     *tasks.Group
	rollbacks sync.WaitGroup // the rollbacks that run in the background
	closeOnce sync.Once
}

// Open connects to the cluster that most of the addresses belong to.
func Open(ctx context.Context, addresses []string, settings Settings) (*Client, error) {
	if len(addresses) == 0 {
		return nil, txn.Invalid.Errorf("no endpoints were given")
	}
	if settings.Dial == nil {
		for _, address := range addresses {
			if err := CheckAddress(address); err != nil {
				return nil, err
			}
		}
		settings.Reach = cmp.Or(settings.Reach, AnyNode)
		var err error
		if settings.Dial, err = overTCP(settings.Certs); err != nil {
			return nil, err
		}
	}
	settings.ConnectFor = cmp.Or(settings.ConnectFor, 3*time.Second)
	settings.RetryFor = cmp.Or(settings.RetryFor, 30*time.Second)
	c := &Client{settings: settings, tasks: tasks.New()}
	for i, address := range addresses {
		c.given = append(c.given, &endpoint{client: c, index: i, address: address})
	}
	c.roster.all.Store(&c.given)
	if err := c.discover(ctx); err != nil {
		c.disconnect()
		return nil, err
	}
	c.tasks.Every(c.tasks.Context(), wire.KeepAlivePeriod, c.keepAlive)
	c.followRoutes()
	return c, nil
}

// Cluster returns the pinned cluster id, or zero while the nodes await init.
func (c *Client) Cluster() txn.ClusterID { return txn.ClusterID(c.cluster.Load()) }

// Now estimates the cluster's time without trusting this machine's wall clock.
func (c *Client) Now() txn.Timestamp { return c.clock.now() }

// Close rolls back the transactions that the client keeps alive, and stops it.
func (c *Client) Close() (err error) {
	c.closeOnce.Do(func() {
		open := c.leases.close()
		_ = c.tasks.Each(len(open), func(i int) error {
			open[i].release(context.Background())
			return nil
		})
		c.rollbacks.Wait()
		c.disconnect()
		if c.settings.OnClose != nil {
			err = c.settings.OnClose()
		}
	})
	return err
}

func (c *Client) disconnect() {
	c.tasks.Close()
	for _, e := range c.endpoints() {
		e.hangUp()
	}
}

var errClosed = &txn.Error{Code: txn.Closed}

func (c *Client) closed() bool { return c.tasks.Context().Err() != nil }
