// A program outside the module, which uses each public package.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/embedded"
	"github.com/kvd-db/kvd/kv"
)

func main() {
	ctx := context.Background()
	db, err := embedded.Open(ctx, os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	_, putErr := db.Update(ctx, func(tx *kv.Tx) error { return tx.Put([]byte("alice"), []byte("9")) })
	value, getErr := db.Get(ctx, []byte("alice"))
	if err := errors.Join(putErr, getErr, db.Close()); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s %s\n", api.KV_ServiceDesc.ServiceName, value)
}
