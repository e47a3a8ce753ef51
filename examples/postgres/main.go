// Postgres moves money from a key in kvd to a row in PostgreSQL, in both or in
// neither. It is the transaction manager of a two-phase commit, and the two
// databases are its participants.
//
//	kvctl put wallet 100
//	go run . -postgres postgres://localhost/mydb -step 30
//
// The server needs max_prepared_transactions above zero. With -step the program
// waits for Enter after each step, so that you can kill it there. Every run first
// ends what an earlier one left; without an amount, that is all it does.
package main

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/kvd-db/kvd/kv"
)

func main() {
	if err := run(context.Background()); err != nil {
		fmt.Fprintln(os.Stderr, "postgres:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context) error {
	endpoints := flag.String("kvd", "127.0.0.1:7400", "the addresses `A,B,C` of kvd")
	url := flag.String("postgres", "", "the `URL` of PostgreSQL (default: the PG variables)")
	dir := flag.String("log", "decisions", "keep the decision log in `DIR`")
	stepwise := flag.Bool("step", false, "wait for Enter after each step")
	flag.Parse()
	amount, err := strconv.ParseInt(flag.Arg(0), 10, 64)
	if flag.NArg() > 1 || flag.NArg() == 1 && (err != nil || amount <= 0) {
		return errors.New("give one positive amount after the flags, or none to recover only")
	}

	keyboard := bufio.NewScanner(os.Stdin)
	c := committer{step: func(name string) {
		fmt.Println(name)
		if *stepwise {
			keyboard.Scan()
		}
	}}
	if c.log, err = openLog(*dir); err != nil {
		return err
	}
	defer c.log.Close()
	if c.kvd, err = kv.Open(ctx, strings.Split(*endpoints, ",")); err != nil {
		return err
	}
	defer c.kvd.Close()
	if c.postgres, err = pgx.Connect(ctx, *url); err != nil {
		return err
	}
	defer c.postgres.Close(ctx)

	if err := c.recover(ctx); err != nil || amount == 0 {
		return err
	}
	if _, err := c.postgres.Exec(ctx, "CREATE TABLE IF NOT EXISTS deposits (id text PRIMARY KEY, amount bigint NOT NULL)"); err != nil {
		return err
	}
	return c.transfer(ctx, amount)
}
