package demo

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

const (
	payer          = "alice"
	payee          = "zoe"
	openingBalance = 100
	// The other two accounts, one on each shard, trade while the cluster is kept.
	tradeLow, tradeHigh = "mike", "nina"
)

func setBalance(account string, balance int) txn.Write {
	return txn.Write{Op: txn.Put, Key: []byte(account), Value: []byte(strconv.Itoa(balance))}
}

// readBalances reads the accounts and takes their write locks.
func readBalances(ctx context.Context, t *client.Txn, accounts [][]byte) ([]int, error) {
	values, err := t.Get(ctx, accounts, true)
	if err != nil {
		return nil, err
	}
	balances := make([]int, len(values))
	for i, value := range values {
		if balances[i], err = strconv.Atoi(string(value.Data)); err != nil {
			return nil, err
		}
	}
	return balances, nil
}

func (d *demo) openAccounts(ctx context.Context) error {
	d.say("\n2. Open two accounts on each shard.")
	var writes []txn.Write
	for _, account := range []string{payer, tradeLow, tradeHigh, payee} {
		writes = append(writes, setBalance(account, openingBalance))
		d.total += openingBalance
	}
	if _, err := d.client.Apply(ctx, writes...); err != nil {
		return err
	}
	return d.audit(ctx)
}

// transfer moves money from the payer to the payee. It calls beforeCommit when the
// locks are held and the writes are sent.
func (d *demo) transfer(ctx context.Context, amount int, beforeCommit func()) error {
	start := time.Now()
	attempts := 0
	at, err := d.client.Update(ctx, func(t *client.Txn) error {
		attempts++
		if attempts > 1 {
			d.say("   that attempt was aborted and changed nothing; running the transfer again")
		}
		balances, err := readBalances(ctx, t, [][]byte{[]byte(payer), []byte(payee)})
		if err != nil {
			return err
		}
		if err := t.Write(setBalance(payer, balances[0]-amount)); err != nil {
			return err
		}
		if err := t.Write(setBalance(payee, balances[1]+amount)); err != nil {
			return err
		}
		if err := t.Flush(ctx); err != nil {
			return err
		}
		d.say("   locked %s=%d and %s=%d, and wrote their new balances", payer, balances[0], payee, balances[1])
		beforeCommit()
		return nil
	})
	if err == nil {
		d.say("   committed %d after %v", at, time.Since(start).Round(100*time.Microsecond))
	}
	return err
}

// audit reads every balance in one snapshot, and fails if money was made or lost.
func (d *demo) audit(ctx context.Context) error {
	snapshot, err := d.client.Snapshot(ctx, 0)
	if err != nil {
		return err
	}
	defer snapshot.Close()
	var balances []string
	total := 0
	for pair, err := range snapshot.Scan(ctx, txn.Query{}) {
		if err != nil {
			return err
		}
		balance, err := strconv.Atoi(string(pair.Value))
		if err != nil {
			return err
		}
		balances = append(balances, fmt.Sprintf("%s=%d", pair.Key, balance))
		total += balance
	}
	d.say("   %s  total=%d", strings.Join(balances, " "), total)
	if total != d.total {
		return fmt.Errorf("the total is %d, and should be %d", total, d.total)
	}
	return nil
}
