package kvtest_test

import (
	"context"
	"fmt"

	"github.com/kvd-db/kvd/kv/kvtest"
)

func Example() {
	t := new(standIn) // in a test, its *testing.T
	defer t.end()
	ctx := context.Background()

	cluster := kvtest.Start(t, kvtest.SplitAt([]byte("n")))
	db := cluster.DB()
	if _, err := db.Put(ctx, []byte("alice"), []byte("10")); err != nil {
		t.Fatalf("put: %v", err)
	}

	cluster.Stop(1)
	value, err := db.Get(ctx, []byte("alice"))
	fmt.Println(string(value), err)
	// Output: 10 <nil>
}
