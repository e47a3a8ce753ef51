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
)

func setBalance(account string, balance int) txn.Write {
	return txn.Write{Op: txn.Put, Key: []byte(account), Value: []byte(strconv.Itoa(balance))}
}

func (d *demo) openAccounts(ctx context.Context) error {
	d.say("\n2. Open two accounts on each shard.")
	var writes []txn.Write
	for _, account := range []string{payer, "mike", "nina", payee} {
		writes, d.total = append(writes, setBalance(account, openingBalance)), d.total+openingBalance
	}
	if _, err := d.client.Apply(ctx, writes...); err != nil {
		return err
	}
	return d.audit(ctx)
}

// transfer calls beforeCommit when the locks are held and the writes are sent.
func (d *demo) transfer(ctx context.Context, amount int, beforeCommit func()) error {
	start, attempts := time.Now(), 0
	at, err := d.client.Update(ctx, func(t *client.Txn) error {
		if attempts++; attempts > 1 {
			d.say("   that attempt was aborted and changed nothing; running the transfer again")
		}
		values, err := t.Get(ctx, [][]byte{[]byte(payer), []byte(payee)}, true)
		if err != nil {
			return err
		}
		for i, move := range []struct {
			account string
			change  int
		}{{payer, -amount}, {payee, amount}} {
			balance, err := strconv.Atoi(string(values[i].Data))
			if err != nil {
				return err
			}
			if err := t.Write(setBalance(move.account, balance+move.change)); err != nil {
				return err
			}
		}
		if err := t.Flush(ctx); err != nil {
			return err
		}
		d.say("   locked %s=%s and %s=%s, and wrote their new balances", payer, values[0].Data, payee, values[1].Data)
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
		balances, total = append(balances, fmt.Sprintf("%s=%d", pair.Key, balance)), total+balance
	}
	d.say("   %s  total=%d", strings.Join(balances, " "), total)
	if total != d.total {
		return fmt.Errorf("the total is %d, and should be %d", total, d.total)
	}
	return nil
}
