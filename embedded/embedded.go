// Package embedded runs kvd inside a program, behind the same *kv.DB as a
// remote cluster.
//
//	db, err := embedded.Open(ctx, "data")
//
// Without options the store is a cluster of one node. It is durable, logs
// nothing, and opens no port. With Listen and Join it is a full member of a
// cluster, whose other members may be other programs or kvd serve.
package embedded

import (
	"context"
	"errors"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

// Open starts a node on dir, which it creates if needed and locks until Close.
// ctx bounds only the opening.
//
// A store without Join serves when Open returns. With Join, Open does not wait
// for the rest of the cluster, but the DB's calls do.
//
// Closing the DB stops the node and all its goroutines. A member first hands
// its leadership to the others.
func Open(ctx context.Context, dir string, options ...Option) (*kv.DB, error) {
	config := node.Config{Dir: dir, History: node.DefaultHistory}
	config.Balance.DeadAfter = node.DefaultDeadAfter
	for _, option := range options {
		option.apply(&config)
	}
	configErr := checkConfig(&config)
	if err := errors.Join(ctx.Err(), configErr); err != nil {
		return nil, err
	}
	n, err := node.Start(ctx, config)
	if err != nil {
		return nil, err
	}
	stop := func() error {
		if config.Listen != "" {
			n.Drain(context.Background())
		}
		failure := n.Err()
		return errors.Join(failure, n.Close())
	}
	inProcess := client.With(func(s *client.Settings) {
		s.Dial = client.Local(n.Clients())
		s.OnClose = stop
	})
	db, err := kv.Open(ctx, []string{"the embedded node"}, inProcess)
	if err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return db, nil
}

// checkConfig refuses the zeroes that the node would take for defaults, and the split
// keys that a joining node would find wrong only after Open has returned.
func checkConfig(config *node.Config) error {
	switch {
	case config.Dir == "":
		return txn.Invalid.Errorf("no data directory was given")
	case config.History == 0:
		return txn.Invalid.Errorf("the history is 0s; it must be at least 1s")
	case config.Balance.DeadAfter == 0:
		return txn.Invalid.Errorf("a node would count as dead after 0s; that must be at least 1s")
	case config.Init != nil:
		_, err := catalog.Plan(1, []catalog.Node{{Incarnation: 1}}, config.Init.SplitAt, 0, 0)
		return err
	}
	return nil
}
