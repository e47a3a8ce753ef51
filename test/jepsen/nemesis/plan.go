package nemesis

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kvd-db/kvd/txn"
)

// fault holds every random choice of one injection.
type fault struct {
	kind Kind
	// after is its start within the round.
	after, length time.Duration
	// nodes is the whole cluster, shuffled. Victims come from the front.
	nodes []txn.NodeID
	// coin picks between two forms of a fault.
	coin bool
	// strength, from 0 to 1, sizes a delay, a jump or a noise, or picks a group.
	strength float64
}

type round struct {
	faults []fault
	calm   time.Duration
}

// planner deals kinds from a shuffled deck, so that each comes up equally often.
type planner struct {
	random *rand.Rand
	nodes  int
	kinds  []Kind
	deck   []Kind
}

func newPlanner(seed uint64, nodes int, kinds []Kind) *planner {
	return &planner{random: rand.New(rand.NewPCG(seed, 1)), nodes: nodes, kinds: kinds}
}

const overlapChance = 0.45

func (p *planner) next() round {
	if len(p.deck) == 0 {
		p.deck = slices.Clone(p.kinds)
		p.random.Shuffle(len(p.deck), func(i, k int) { p.deck[i], p.deck[k] = p.deck[k], p.deck[i] })
	}
	length := p.length()
	r := round{faults: []fault{p.deal(0, 0, length)}, calm: p.between(400*time.Millisecond, 2*time.Second)}
	for p.random.Float64() < overlapChance {
		i := slices.IndexFunc(p.deck, func(k Kind) bool {
			return !slices.ContainsFunc(r.faults, func(f fault) bool { return f.kind.lane() == k.lane() })
		})
		if i < 0 {
			break
		}
		after := p.between(0, length/2)
		r.faults = append(r.faults, p.deal(i, after, p.between(length/4, length-after)))
	}
	return r
}

func (p *planner) deal(card int, after, length time.Duration) fault {
	f := fault{kind: p.deck[card], after: after, length: length, coin: p.random.IntN(2) == 0, strength: p.random.Float64()}
	switch f.kind {
	case Strand: // the others must elect a leader and write, or nothing is stale
		f.length += 2 * time.Second
	case NoQuorum: // the shards must give up on the coordinator, and ask each other
		f.length += 4 * time.Second
	case Noise:
		f.length += time.Second
	default:
	}
	p.deck = slices.Delete(p.deck, card, card+1)
	for _, i := range p.random.Perm(p.nodes) {
		f.nodes = append(f.nodes, txn.NodeID(i+1))
	}
	return f
}

// length draws from the ranges between kvd's timeouts.
func (p *planner) length() time.Duration {
	switch n := p.random.IntN(100); {
	case n < 50: // mostly over before an election
		return p.between(50*time.Millisecond, 600*time.Millisecond)
	case n < 88: // an election, and the eviction of contended locks
		return p.between(800*time.Millisecond, 2*time.Second)
	case n < 98: // the log is cut past a missing follower
		return p.between(2*time.Second, 4*time.Second)
	default: // every lease runs out
		return p.between(8*time.Second, 10*time.Second)
	}
}

func (p *planner) between(low, high time.Duration) time.Duration {
	return low + time.Duration(p.random.Int64N(int64(high-low)+1))
}
