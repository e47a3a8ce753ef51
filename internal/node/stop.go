package node

import (
	"context"
	"errors"
	"slices"
	"time"
)

// drainTimeout bounds each of the two steps of Drain.
const drainTimeout = 2 * time.Second

// Drain prepares for a stop that clients hardly notice: it lets open
// transactions end, and hands leadership over.
func (n *Node) Drain(ctx context.Context) {
	m := n.member.Load()
	if m == nil || n.Err() != nil {
		return
	}
	bounded := func(step func(context.Context)) {
		limited, cancel := context.WithTimeout(ctx, drainTimeout)
		defer cancel()
		step(limited)
	}
	// Transactions come first, because a change of leader drops their locks.
	bounded(m.gateway.Drain)
	bounded(m.host.Drain)
}

// Close stops every goroutine of the node and unlocks its directory. What was
// acknowledged is safe without it.
func (n *Node) Close() (err error) {
	n.closeOnce.Do(func() { err = n.stop() })
	return err
}

// stop also undoes a start that has failed part of the way.
func (n *Node) stop() error {
	// No new request gets in. Taking the lock waits for a becomeMember that is under
	// way, and keeping it prevents any other, so m is final.
	n.gate.close()
	n.membership.Lock()
	m := n.member.Load()

	// The member stops before the servers do. They wait for their requests, which may
	// be waiting for a lock or a leader until the member ends that wait.
	if m != nil {
		m.stop()
	}
	// The servers stop before the node's goroutines, one of which is the gRPC server's.
	if n.stopServing != nil {
		n.stopServing()
	}
	n.tasks.Close()

	// Requests from within the process come through no server. Once they too have
	// left, nothing uses the engines.
	n.gate.wait()
	var errs []error
	if m != nil {
		errs = append(errs, m.engines.Close())
	}

	// The directory is unlocked only after its engines are closed. The network and
	// the ports follow.
	for _, release := range slices.Backward(n.closers) {
		errs = append(errs, release())
	}
	return errors.Join(errs...)
}

// stop ends the member's goroutines, and leaves its engines open.
func (m *member) stop() {
	// Calls to other nodes fail from here on, so no step below waits for a retry.
	m.peers.Close()
	// The reconciler stops before the host, so that no replica starts afterwards.
	m.reconciler.Close()
	// Stopping the replicas ends their Leads, and with them the leaders' goroutines.
	m.host.Stop()
	m.tasks.Close()
	// The periodic flush has ended, and may have missed the peers' latest marks.
	m.lineage.Flush()
}

// disconnectOnFailure cuts a failed node off from the others. Otherwise it would go
// on leading, and keep its groups down.
func (m *member) disconnectOnFailure() {
	select {
	case <-m.node.Failed():
		m.peers.Close()
	case <-m.tasks.Context().Done():
	}
}
