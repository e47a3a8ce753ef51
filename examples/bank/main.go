// Bank moves money between accounts on two shards of an embedded store, from
// several goroutines at once, and shows that the total never changes.
//
//	go run ./examples/bank [DIR]
//
// With DIR, the accounts are kept for the next run.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"

	"github.com/kvd-db/kvd/embedded"
	"github.com/kvd-db/kvd/kv"
)

const (
	openingBalance     = 100
	tellers, transfers = 4, 25
)

var errInsufficientFunds = errors.New("insufficient funds")

func main() {
	if err := run(context.Background(), os.Args[1:], os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "bank:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, out io.Writer) (err error) {
	var dir string
	if len(args) > 0 {
		dir = args[0]
	} else {
		if dir, err = os.MkdirTemp("", "kvd-bank"); err != nil {
			return err
		}
		defer os.RemoveAll(dir)
	}
	db, err := embedded.Open(ctx, dir, embedded.Init([]byte("n")))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()

	names := []string{"alice", "bob", "yuri", "zoe"}
	if err := openAccounts(ctx, db, names); err != nil {
		return err
	}
	if err := report(ctx, db, out); err != nil {
		return err
	}
	var wg sync.WaitGroup
	errs := make([]error, tellers)
	for i := range tellers {
		wg.Go(func() { errs[i] = teller(ctx, db, names) })
	}
	wg.Wait()
	if err := errors.Join(errs...); err != nil {
		return err
	}
	return report(ctx, db, out)
}

// openAccounts creates the accounts that do not exist yet.
func openAccounts(ctx context.Context, db *kv.DB, names []string) error {
	_, err := db.Update(ctx, func(tx *kv.Tx) error {
		for _, name := range names {
			_, err := tx.Get(ctx, []byte(name), kv.ForUpdate())
			if errors.Is(err, kv.ErrNotFound) {
				err = tx.Put([]byte(name), []byte(strconv.Itoa(openingBalance)))
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	return err
}

func teller(ctx context.Context, db *kv.DB, names []string) error {
	for range transfers {
		pick := rand.Perm(len(names))
		err := transfer(ctx, db, names[pick[0]], names[pick[1]], 1+rand.IntN(50))
		if err != nil && !errors.Is(err, errInsufficientFunds) {
			return err
		}
	}
	return nil
}

// transfer changes both accounts or neither. Update reruns it after a conflict.
func transfer(ctx context.Context, db *kv.DB, from, to string, amount int) error {
	_, err := db.Update(ctx, func(tx *kv.Tx) error {
		if err := adjust(ctx, tx, from, -amount); err != nil {
			return err
		}
		return adjust(ctx, tx, to, amount)
	})
	return err
}

func adjust(ctx context.Context, tx *kv.Tx, name string, delta int) error {
	value, err := tx.Get(ctx, []byte(name), kv.ForUpdate())
	if err != nil {
		return err
	}
	balance, err := strconv.Atoi(string(value))
	if err != nil {
		return err
	}
	if balance+delta < 0 {
		return errInsufficientFunds
	}
	return tx.Put([]byte(name), []byte(strconv.Itoa(balance+delta)))
}

// report prints every balance from one snapshot, which takes no locks.
func report(ctx context.Context, db *kv.DB, out io.Writer) error {
	return db.View(ctx, func(s *kv.Snapshot) error {
		line, total := "", 0
		for account, err := range s.Scan(ctx, kv.Range{}) {
			if err != nil {
				return err
			}
			balance, err := strconv.Atoi(string(account.Value))
			if err != nil {
				return err
			}
			line += fmt.Sprintf("%s %d, ", account.Key, balance)
			total += balance
		}
		_, err := fmt.Fprintf(out, "%stotal %d\n", line, total)
		return err
	})
}
