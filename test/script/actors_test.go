package script

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

// actor is a transaction, a call of Update, a snapshot or a plain caller.
type actor struct {
	name      string
	client    *client.Client
	txn       *client.Txn
	snapshot  *client.Snapshot
	update    *update
	timestamp txn.Timestamp
	// result is for the step that has been started and not yet printed.
	result chan string
}

func (a *actor) blocked() bool { return a.result != nil && len(a.result) == 0 }

// action is a step, ready to run in a goroutine of its own.
type action func(context.Context) (string, error)

func (r *runner) actor(c command) *actor {
	name := c.words[0]
	if r.actors[name] == nil {
		r.actors[name] = &actor{name: name, client: r.client(c.options["via"])}
	}
	return r.actors[name]
}

// action returns the step that a command describes. It begins the actor if needed.
func (r *runner) action(a *actor, c command) action {
	var at txn.Timestamp
	if name := c.options["at"]; name == "future" {
		at = a.client.Now().Add(time.Minute)
	} else if name != "" {
		at = r.actors[name].timestamp
	}
	do := r.verb(a, c)
	return func(ctx context.Context) (string, error) {
		if err := r.begin(ctx, a, at); err != nil {
			return "", err
		}
		return do(ctx)
	}
}

func (r *runner) begin(ctx context.Context, a *actor, at txn.Timestamp) (err error) {
	switch kind := a.name[0]; {
	case a.txn != nil || a.snapshot != nil:
	case kind == 't':
		a.txn, err = a.client.NewTxn(ctx)
	case kind == 'o':
		a.txn, err = a.client.NewTxn(ctx, client.Optimistic)
	case kind == 'u':
		a.update = r.startUpdate(a.client)
		_, err = a.awaitUpdate()
	case kind == 's':
		if a.snapshot, err = a.client.Snapshot(ctx, at); err == nil {
			a.timestamp = a.snapshot.Timestamp()
		}
	}
	return err
}

func (r *runner) verb(a *actor, c command) action {
	if writes, ok := r.writes(c); ok {
		return a.write(writes...)
	}
	verb, args := c.words[1], c.words[2:]
	forUpdate := slices.Contains(args, "for-update")
	var keys [][]byte
	for _, arg := range args {
		if arg != "for-update" {
			keys = append(keys, []byte(arg))
		}
	}
	switch verb {
	case "get":
		return func(ctx context.Context) (string, error) { return a.get(ctx, keys, forUpdate) }
	case "scan", "count":
		var q txn.Query
		if len(keys) > 0 {
			q.Range = txn.Range{Start: keys[0], End: keys[1]}
		}
		return func(ctx context.Context) (string, error) { return list(a.scan(ctx, q, forUpdate), verb == "count") }
	case "commit":
		return func(ctx context.Context) (_ string, err error) {
			a.timestamp, err = a.txn.Commit(ctx)
			return "committed", err
		}
	case "rollback":
		return func(ctx context.Context) (string, error) { return "", a.txn.Rollback(ctx) }
	case "prepare":
		return func(ctx context.Context) (string, error) { return "prepared", a.txn.Prepare(ctx) }
	case "resolve", "commit-prepared", "abort-prepared":
		return a.byID(verb, r.actors[args[0]].txn.ID())
	case "prepared":
		return func(ctx context.Context) (string, error) {
			prepared, err := a.client.Prepared(ctx)
			return fmt.Sprint(len(prepared), " prepared"), err
		}
	case "close":
		return func(context.Context) (string, error) {
			a.snapshot.Close()
			return "", nil
		}
	case "fail":
		return func(context.Context) (string, error) {
			a.update.returns <- errOwn
			return a.awaitUpdate()
		}
	}
	r.t.Fatalf("unknown step %q", verb)
	return nil
}

// byID asks about another actor's transaction, by its id alone.
func (a *actor) byID(verb string, id txn.ID) action {
	return func(ctx context.Context) (_ string, err error) {
		if verb == "resolve" {
			_, err = a.client.Resolve(ctx, id)
		} else {
			_, err = a.client.DecidePrepared(ctx, id, verb == "commit-prepared")
		}
		return "committed", err
	}
}

// write sends each write to the gateway at once, where a bug could expose it.
func (a *actor) write(writes ...txn.Write) action {
	return func(ctx context.Context) (string, error) {
		for _, w := range writes {
			if err := a.txn.Write(w); err != nil {
				return "", err
			}
			if err := a.txn.Flush(ctx); err != nil {
				return "", err
			}
		}
		return "", nil
	}
}

func (a *actor) get(ctx context.Context, keys [][]byte, forUpdate bool) (_ string, err error) {
	values := make([]txn.Value, 1)
	switch {
	case a.txn != nil:
		values, err = a.txn.Get(ctx, keys, forUpdate)
	case a.snapshot != nil:
		values, err = a.snapshot.Get(ctx, keys)
	default:
		values[0], err = a.client.Get(ctx, keys[0])
	}
	var words []string
	for i, v := range values {
		if !v.Found {
			v.Data = []byte("none")
		}
		words = append(words, fmt.Sprintf("%s=%.16s", keys[i], v.Data))
	}
	return strings.Join(words, " "), err
}

func (a *actor) scan(ctx context.Context, q txn.Query, forUpdate bool) iter.Seq2[txn.Pair, error] {
	if a.txn != nil {
		return a.txn.Scan(ctx, q, forUpdate)
	}
	return a.snapshot.Scan(ctx, q)
}

func list(rows iter.Seq2[txn.Pair, error], count bool) (string, error) {
	var words []string
	for pair, err := range rows {
		if err != nil {
			return "", err
		}
		words = append(words, fmt.Sprintf("%s=%.16s", pair.Key, pair.Value))
	}
	if count || len(words) == 0 {
		return fmt.Sprint(len(words), " rows"), nil
	}
	return strings.Join(words, " "), nil
}

var errOwn = errors.New("its error is believed")

// update is a call of Update whose function does what the script says.
type update struct {
	attempts chan *client.Txn
	returns  chan error
	done     chan error
}

func (r *runner) startUpdate(c *client.Client) *update {
	u := &update{attempts: make(chan *client.Txn, 1), returns: make(chan error, 1), done: make(chan error, 1)}
	r.running.Go(func() {
		_, err := c.Update(r.ctx, func(t *client.Txn) error {
			if err := r.ctx.Err(); err != nil {
				return err
			}
			u.attempts <- t
			select {
			case err := <-u.returns:
				return err
			case <-r.ctx.Done():
				return r.ctx.Err()
			}
		})
		u.done <- err
	})
	return u
}

func (a *actor) awaitUpdate() (string, error) {
	select {
	case a.txn = <-a.update.attempts:
		return "Update runs the function again", nil
	case err := <-a.update.done:
		return "committed", err
	}
}
