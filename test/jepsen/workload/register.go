package workload

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sort"
	"strings"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

const (
	// opsPerGeneration operations share one register on each shard. Checking
	// can take time exponential in the length of a register's history.
	opsPerGeneration = 200
	registerTimeout  = 30 * time.Second // for one register
	quotedOps        = 8
)

// registers reads, writes and swaps single keys, which must be linearizable.
// Each value is written once, and zero stands for a missing key.
type registers struct {
	planned atomic.Int64
	latest  [shards]atomic.Int64 // a guess at each value, so that swaps often succeed
}

// access is an operation on a register. It reads, and then writes if write > 0.
type access struct {
	key         int
	blind       bool // it does not read
	differs     bool // it finds anything but read
	read, write int
}

func (a access) Wrote() bool { return a.write > 0 }

func (a access) AppendEDN(b []byte) []byte {
	b = fmt.Appendf(b, "{:key %d", a.key)
	if a.differs {
		b = fmt.Appendf(b, " :not %d", a.read)
	} else if !a.blind {
		b = fmt.Appendf(b, " :read %d", a.read)
	}
	if a.Wrote() {
		b = fmt.Appendf(b, " :write %d", a.write)
	}
	return append(b, '}')
}

func (*registers) initial() []kv.Pair { return nil }

func (r *registers) plan(rng *rand.Rand) access {
	n := int(r.planned.Add(1))
	shard := rng.IntN(shards)
	return access{key: n/opsPerGeneration*shards + shard, read: int(r.latest[shard].Load()), write: n}
}

func (r *registers) step(ctx context.Context, c client, rng *rand.Rand) {
	switch rng.IntN(5) {
	case 0:
		a := r.plan(rng)
		a.blind = true
		r.latest[a.key%shards].Store(int64(a.write))
		c.call("write", a, func() (value, error) {
			_, err := c.db.Put(ctx, spread("register", a.key), encode(a.write))
			return a, err
		})
	case 1:
		transact(ctx, c, rng, "cas", func() access { return r.plan(rng) }, func(tx *kv.Tx, a access) (access, error) {
			values, err := getNumbers(ctx, tx, [][]byte{spread("register", a.key)}, someLocks(rng)...)
			if err != nil {
				return a, err
			}
			if values[0] != a.read {
				r.latest[a.key%shards].Store(int64(values[0]))
				return access{key: a.key, read: values[0]}, nil
			}
			r.latest[a.key%shards].Store(int64(a.write))
			return a, tx.Put(spread("register", a.key), encode(a.write))
		})
	case 2:
		a := r.plan(rng)
		c.call("put-if", a, func() (value, error) {
			_, err := c.db.Put(ctx, spread("register", a.key), encode(a.write), ifNumber(a.read))
			if err == nil {
				r.latest[a.key%shards].Store(int64(a.write))
			}
			return conditional{a, access{key: a.key, differs: true, read: a.read}}, err
		})
	default:
		readRegister(ctx, c, r.plan(rng).key)
	}
}

func readRegister(ctx context.Context, c client, k int) bool {
	return c.call("read", access{key: k, blind: true}, func() (value, error) {
		n, err := c.get(ctx, spread("register", k))
		return access{key: k, read: n}, err
	})
}

func (r *registers) readAll(ctx context.Context, c client) bool {
	for k := range (int(r.planned.Load())/opsPerGeneration + 1) * shards {
		if !persist(ctx, func() bool { return readRegister(ctx, c, k) }) {
			return false
		}
	}
	return true
}

func (*registers) check(ops []history.Op) history.Anomalies {
	return checkRegisters(ops, registerTimeout)
}

func checkRegisters(ops []history.Op, timeout time.Duration) (found history.Anomalies) {
	byKey := map[int][]*history.Op{}
	for op, a := range committed[access](ops) {
		byKey[a.key] = append(byKey[a.key], op)
	}
	for _, k := range slices.Sorted(maps.Keys(byKey)) {
		switch linearizable(byKey[k], timeout) {
		case porcupine.Ok:
		case porcupine.Illegal:
			found.Addf("not-linearizable", "No order of the operations on register %d explains them. It goes wrong by the last of these:%s",
				k, firstBreak(byKey[k], timeout))
		default:
			found.Addf("check-timed-out", "Porcupine gave no verdict on register %d in %v, and later ones were not checked.", k, timeout)
			return found
		}
	}
	return found
}

func linearizable(ops []*history.Op, timeout time.Duration) porcupine.CheckResult {
	calls := make([]porcupine.Operation, len(ops))
	for i, op := range ops {
		calls[i] = porcupine.Operation{Input: op.Output, Call: int64(op.Invoked), Return: int64(op.Completed)}
	}
	return porcupine.CheckOperationsTimeout(porcupine.Model{
		Init: func() any { return 0 },
		Step: func(state, input, _ any) (bool, any) {
			a := input.(access)
			legal := a.blind || (a.read == state.(int)) != a.differs
			if a.Wrote() {
				return legal, a.write
			}
			return legal, state
		},
	}, calls, timeout)
}

// firstBreak quotes the operations up to the first read that cannot be
// explained. Ignoring what later operations read only makes a history easier
// to explain, so it can be found by bisection.
func firstBreak(ops []*history.Op, timeout time.Duration) string {
	culprit := sort.Search(len(ops)-1, func(last int) bool {
		relaxed := slices.Clone(ops)
		for i := last + 1; i < len(ops); i++ {
			op, a := *ops[i], ops[i].Output.(access)
			a.blind = true
			op.Output = a
			relaxed[i] = &op
		}
		return linearizable(relaxed, timeout) == porcupine.Illegal
	})
	var text strings.Builder
	for _, op := range ops[max(0, culprit+1-quotedOps) : culprit+1] {
		fmt.Fprintf(&text, "\n  %v, ended at index %d", op, op.Completed)
	}
	return text.String()
}
