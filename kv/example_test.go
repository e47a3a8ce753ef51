package kv_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/kvd-db/kvd/embedded"
	"github.com/kvd-db/kvd/kv"
)

// scratch opens a store in a temporary directory. kv.Open gives the same *kv.DB.
func scratch(ctx context.Context) (db *kv.DB, remove func()) {
	dir, err := os.MkdirTemp("", "kvd-example")
	check(err)
	db, err = embedded.Open(ctx, dir)
	check(err)
	return db, func() { check(errors.Join(db.Close(), os.RemoveAll(dir))) }
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleDB_Update() {
	ctx := context.Background()
	db, remove := scratch(ctx)
	defer remove()

	for _, guest := range []string{"alice", "zoe"} {
		_, err := db.Update(ctx, func(tx *kv.Tx) error {
			holder, err := tx.Get(ctx, []byte("seat/1"), kv.ForUpdate())
			if errors.Is(err, kv.ErrNotFound) {
				return tx.Put([]byte("seat/1"), []byte(guest))
			} else if err != nil {
				return err
			}
			return fmt.Errorf("taken by %s", holder)
		})
		fmt.Println(guest, err)
	}
	// Output:
	// alice <nil>
	// zoe taken by alice
}

func ExampleDB_ViewAt() {
	ctx := context.Background()
	db, remove := scratch(ctx)
	defer remove()

	then, err := db.Put(ctx, []byte("fruit/apple"), []byte("green"))
	check(err)
	_, err = db.Put(ctx, []byte("fruit/apple"), []byte("red"))
	check(err)

	check(db.ViewAt(ctx, then, func(s *kv.Snapshot) error {
		for pair, err := range s.Scan(ctx, kv.Prefix([]byte("fruit/"))) {
			if err != nil {
				return err
			}
			fmt.Printf("%s was %s\n", pair.Key, pair.Value)
		}
		return nil
	}))
	// Output: fruit/apple was green
}

func ExampleDB_Resolve() {
	ctx := context.Background()
	db, remove := scratch(ctx)
	defer remove()

	tx, err := db.Begin(ctx)
	check(err)
	id := tx.ID() // a program that may crash stores this before it commits
	check(tx.Put([]byte("order/7"), []byte("paid")))
	committed, err := tx.Commit(ctx)
	check(err)

	resolved, err := db.Resolve(ctx, id)
	fmt.Println(resolved == committed, err)
	// Output: true <nil>
}
