package workload

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

const (
	accountsPerShard = 3
	accounts         = shards * accountsPerShard
	openingBalance   = 100
)

// bank moves money between accounts. Every audit must find the opening total,
// and the final balances must be those that the committed transfers add up to.
type bank struct{}

type transfer struct{ from, to, amount int }

func (t transfer) Wrote() bool { return t.amount > 0 }

func (t transfer) AppendEDN(b []byte) []byte {
	return fmt.Appendf(b, "{:from %d :to %d :amount %d}", t.from, t.to, t.amount)
}

// numbers is the result of a read.
type numbers []int

func (numbers) Wrote() bool { return false }

func (n numbers) AppendEDN(b []byte) []byte { return history.AppendInts(b, n) }

// finalRead is the kind of an operation that reads everything after the last write.
const finalRead = "final-read"

// accountKey puts accounts at the end of the even shards and the start of the
// odd ones, so that a single scan crosses a boundary.
func accountKey(account int) []byte {
	shard := account / accountsPerShard
	return key(shard, [2]string{"~bank", "!bank"}[shard%2], account)
}

func (bank) initial() (pairs []kv.Pair) {
	for account := range accounts {
		pairs = append(pairs, kv.Pair{Key: accountKey(account), Value: encode(openingBalance)})
	}
	return pairs
}

func (bank) step(ctx context.Context, c client, rng *rand.Rand) {
	if rng.IntN(3) == 0 {
		c.observe(ctx, rng, "audit", numbers{}, audit(ctx, rng.IntN(2) == 0))
		return
	}
	plan := func() transfer {
		from := rng.IntN(accounts)
		return transfer{from, (from + 1 + rng.IntN(accounts-1)) % accounts, 1 + rng.IntN(openingBalance/2)}
	}
	if rng.IntN(3) == 0 {
		transact(ctx, c, rng, "guarded-transfer", plan, func(tx *kv.Tx, t transfer) (conditional, error) {
			return conditional{t, transfer{t.from, t.to, 0}},
				errors.Join(tx.Add(accountKey(t.from), -int64(t.amount), kv.Min(0)), tx.Add(accountKey(t.to), int64(t.amount), kv.IfExists()))
		})
		return
	}
	transact(ctx, c, rng, "transfer", plan, func(tx *kv.Tx, t transfer) (transfer, error) {
		keys := [][]byte{accountKey(t.from), accountKey(t.to)}
		balances, err := getNumbers(ctx, tx, keys, someLocks(rng)...)
		if err != nil {
			return t, err
		}
		t.amount = min(t.amount, balances[0])
		if !t.Wrote() {
			return t, nil
		}
		return t, errors.Join(tx.Put(keys[0], encode(balances[0]-t.amount)), tx.Put(keys[1], encode(balances[1]+t.amount)))
	})
}

func audit(ctx context.Context, scan bool) func(reader) (value, error) {
	return func(r reader) (value, error) {
		if scan {
			balances, err := scanNumbers(ctx, r, []kv.Range{
				{Start: accountKey(0), End: append(accountKey(accounts/2-1), 0)},
				{Start: accountKey(accounts / 2), End: append(accountKey(accounts-1), 0)},
			})
			return numbers(balances), err
		}
		keys := make([][]byte, accounts)
		for account := range keys {
			keys[account] = accountKey(account)
		}
		balances, err := getNumbers(ctx, r, keys)
		return numbers(balances), err
	}
}

func (bank) readAll(ctx context.Context, c client) bool {
	return persist(ctx, func() bool { return c.view(ctx, finalRead, numbers{}, audit(ctx, true)) })
}

func (bank) check(ops []history.Op) (found history.Anomalies) {
	want := slices.Repeat(numbers{openingBalance}, accounts)
	for _, t := range committed[transfer](ops) {
		want[t.from] -= t.amount
		want[t.to] += t.amount
	}
	for op, balances := range committed[numbers](ops) {
		total := 0
		for _, balance := range balances {
			total += balance
		}
		switch {
		case len(balances) != accounts || total != accounts*openingBalance:
			found.Addf("wrong-total", "%v found %d in %d accounts, and not %d in %d.", op, total, len(balances), accounts*openingBalance, accounts)
		case slices.Min(balances) < 0:
			found.Addf("overdraft", "%v found a negative balance, which no transfer allows.", op)
		case op.F == finalRead && !slices.Equal(balances, want):
			found.Addf("wrong-balance", "The committed transfers add up to %v, but the data is that of %v.", want, op)
		}
	}
	return found
}
