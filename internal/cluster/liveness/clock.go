package liveness

import (
	"slices"
	"time"

	"github.com/kvd-db/kvd/txn"
)

// The cluster's time is the later of two readings:
//
//   - The majority's clock, which is what most of the catalog's members have reached.
//   - The floor, which is the latest time that timestamps have been reserved at,
//     carried forward on the monotonic clock.
//
// While the clocks are right, the floor is just behind them. It takes over when
// they step back, or are corrected after running ahead. Timestamps cannot go back
// with them, and would otherwise stand still until the clocks had caught up.

// floorSlowdown makes the floor lose one part in this many. That exceeds the drift
// of a monotonic clock, so the fastest one among the nodes cannot drag the time
// ahead, and a lead over the clocks shrinks by itself.
const floorSlowdown = 1000

// timeFloor is a time that the cluster had reached, and when this node learned of it.
type timeFloor struct {
	reached txn.Timestamp // zero if it has learned of none
	at      time.Time
}

func (f timeFloor) now() txn.Timestamp {
	if f.reached == 0 {
		return 0
	}
	elapsed := time.Since(f.at)
	return f.reached.Add(elapsed - elapsed/floorSlowdown)
}

func (f *timeFloor) raise(reached txn.Timestamp) {
	if reached > f.now() {
		*f = timeFloor{reached, time.Now()}
	}
}

// Reach records, at the catalog's leader, that the cluster's time has reached t.
// Pings spread it to the other nodes.
func (m *Monitor) Reach(t txn.Timestamp) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.floor.raise(t)
	m.heardFromCatalog = true
}

// learnTime takes in what a report that has just arrived says about the time.
func (m *Monitor) learnTime(report *Report) {
	m.issued = max(m.issued, report.Issued)
	m.floor.raise(report.Floor)
	leadsCatalog := slices.ContainsFunc(report.Leads, func(l Lead) bool { return l.Group == m.topology.Catalog.ID })
	if leadsCatalog || report.Floor != 0 || report.Issued != 0 {
		m.heardFromCatalog = true
	}
	m.setClock()
}

// clockOffset leads from the time since the monitor started to a node's clock.
func (m *Monitor) clockOffset(o *observation) time.Duration {
	return time.Duration(o.report.Wall) - o.answeredAt.Sub(m.started)
}

// setClock takes the latest time that a majority of the catalog's members have
// reached. One wrong clock among three can therefore never pull the time ahead. While
// the catalog moves, a majority of its target will do.
func (m *Monitor) setClock() {
	for _, voters := range [][]txn.Member{m.topology.Catalog.Members, m.topology.Catalog.Target} {
		var offsets []time.Duration
		for _, member := range voters {
			if o := m.nodes[member.Node]; o.answeredWithin(rememberFor) {
				offsets = append(offsets, m.clockOffset(o))
			}
		}
		if majority := txn.Majority(len(voters)); len(offsets) >= majority {
			slices.Sort(offsets)
			m.offset = offsets[len(offsets)-majority]
			return
		}
	}
}

func (m *Monitor) majorityClock() txn.Timestamp {
	return txn.Timestamp(m.offset + time.Since(m.started))
}

// Time returns what timestamps follow, or zero until a majority's clocks have been
// read. Unlike Now it ignores the timestamps already issued: those start ahead
// under each new leader, and following them would add that lead up.
func (m *Monitor) Time() txn.Timestamp {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.offset == 0 {
		return 0
	}
	return max(m.majorityClock(), m.floor.now())
}

// Now returns the cluster's time, which is not below any timestamp that this node
// has heard of. It is zero until a majority's clocks have been read and the catalog
// has had a leader, since only a leader knows whether timestamps are ahead of the clocks.
func (m *Monitor) Now() txn.Timestamp {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.offset == 0 || !m.heardFromCatalog {
		return 0
	}
	return max(m.majorityClock(), m.floor.now(), m.issued)
}

// TimeAhead returns how far the cluster's time is ahead of the majority's clock.
func (m *Monitor) TimeAhead() time.Duration {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.offset == 0 {
		return 0
	}
	return max(time.Duration(max(m.floor.now(), m.issued)-m.majorityClock()), 0)
}

// ClockSkew returns how far a node's clock is ahead of the majority's, or zero if
// either is unknown.
func (m *Monitor) ClockSkew(node txn.NodeID) time.Duration {
	m.mu.RLock()
	defer m.mu.RUnlock()
	o := m.nodes[node]
	if m.offset == 0 || o == nil || !o.live() {
		return 0
	}
	return m.clockOffset(o) - m.offset
}
