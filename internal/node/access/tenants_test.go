package access_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/node/access"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func TestADeniedTransactionAppliesNothingAndIsNotRetried(t *testing.T) {
	t.Parallel()
	w := newWorld(t, node.Tuning{})
	c, root, key := w.client(tenant), w.client(admin), w.freshKey(prefix)
	var last *client.Txn
	_, err := c.Update(w.ctx, func(t *client.Txn) error {
		if last != nil && errors.Is(errOf(last.Commit(w.ctx)), txn.Denied) {
			w.Error("a denied transaction ran again")
		}
		last = t
		return errors.Join(errOf(t.Get(w.ctx, [][]byte{key}, true)), t.Write(put(key)), t.Write(put([]byte("other"))))
	})
	w.fails(err, txn.Denied, `key "other" is outside its prefix "m/"`)
	if value, err := root.Get(w.ctx, key); err != nil || value.Found {
		t.Fatalf("got %v, %v", value, err)
	}
	// Close waits for the rollback that follows a denial.
	w.ok(c.Close())
	if status, err := root.Status(w.ctx); err != nil || status.Nodes[0].Open != 0 {
		t.Fatalf("the transaction is still open: %+v, %v", status, err)
	}
}

func TestAnIDStaysItsOwners(t *testing.T) {
	t.Parallel()
	w := newWorld(t, node.Tuning{})
	owner, other := w.client(writer), w.client(stranger)
	var id txn.ID
	w.eventually("a transaction is prepared", func() bool {
		tx, err := owner.NewTxn(w.ctx)
		w.ok(err)
		id = tx.ID()
		return errors.Join(tx.Write(put(w.freshKey(prefix))), tx.Prepare(w.ctx)) == nil
	})
	for p, want := range map[certs.Principal]bool{writer: true, admin: true, stranger: false, reader: false} {
		list, err := w.client(p).Prepared(w.ctx)
		w.ok(err)
		if slices.ContainsFunc(list, func(t wire.PreparedTxn) bool { return t.ID == id }) != want {
			t.Errorf("%s sees %v", p.Name, list)
		}
	}
	w.fails(errOf(other.DecidePrepared(w.ctx, id, false)), txn.Denied, "belongs to someone else")
	w.ok(errOf(w.authority.Renew(writer.Name, 2*time.Hour)))
	w.ok(errOf(w.client(writer).DecidePrepared(w.ctx, id, true)))
	w.fails(errOf(other.Resolve(w.ctx, id)), txn.Denied, "belongs to someone else")
	w.ok(errOf(w.client(admin).Resolve(w.ctx, id)))

	// A client makes its own ids, so it could leave out the read-only flag.
	own := txn.NewID(owner.Now(), 1, txn.Traits{Owner: reader.Owner()})
	_, err := wire.Get.Call(w.ctx, w.link(reader), &wire.GetRequest{Source: wire.Source{Step: &wire.Step{ID: own, Since: 1}}, Keys: [][]byte{{'k'}}})
	w.fails(err, txn.Denied, "cannot write or lock")
}

func TestATenantLearnsNoKeyOutsideItsPrefix(t *testing.T) {
	t.Parallel()
	w := newWorld(t, node.Tuning{})
	for p, want := range map[certs.Principal][]string{tenant: {"", "m/z"}, reader: {"", "b-secret", "m/z", "x-secret"}} {
		routes, err := wire.Routes.Call(w.ctx, w.link(p), &rpc.Empty{})
		w.ok(err)
		var starts []string
		for _, r := range routes.Shards {
			starts = append(starts, string(r.Start))
		}
		if !slices.Equal(starts, want) {
			t.Errorf("%s sees shards that start at %q, want %q", p.Name, starts, want)
		}
	}

	root, c := w.client(admin), w.client(tenant)
	w.eventually("a range deletion wounds the tenant", func() bool {
		older, err := root.Begin(w.ctx, wire.BeginRequest{})
		w.ok(err)
		id, err := c.Begin(w.ctx, wire.BeginRequest{})
		w.ok(err)
		victim, wide, keys := c.Attach(id), root.Attach(older), [][]byte{w.freshKey(prefix)}
		_, _ = victim.Get(w.ctx, keys, false) // any failure shows below, and starts this over
		w.ok(wide.Write(txn.Write{Op: txn.DeleteRange, Key: []byte("c-secret"), End: []byte("w-secret")}))
		_, _ = wide.Commit(w.ctx)
		if _, err = victim.Get(w.ctx, keys, false); err == nil {
			return false
		}
		e := txn.AsError(err)
		if strings.Contains(fmt.Sprintf("%s %s", e, e.Key), "secret") {
			t.Fatalf("the tenant was told %q about key %q", e, e.Key)
		}
		return e.Cause == txn.CauseWounded
	})
}

func TestForeignLeasesAndHintsAreDropped(t *testing.T) {
	var body []byte
	guard := access.Guard(rpc.CallerFunc(func(_ context.Context, req rpc.Request) ([]byte, error) {
		body = req.Body
		return codec.Encode(&wire.Stamp{}), nil
	}))
	w, ctx := world{T: t}, certs.NewContext(t.Context(), tenant)
	own, foreign := txn.NewID(1, 1, txn.Traits{Owner: tenant.Owner()}), txn.NewID(1, 1, txn.Traits{Owner: writer.Owner()})
	w.ok(errOf(wire.KeepAlive.Call(ctx, guard, &wire.KeepAliveRequest{IDs: []txn.ID{foreign, own}, OldestSnapshot: 7, OldestBackup: 7})))
	if q, err := codec.Decode[wire.KeepAliveRequest](body); err != nil || !slices.Equal(q.IDs, []txn.ID{own}) || q.OldestSnapshot != 7 || q.OldestBackup != 0 {
		t.Errorf("the node got %+v, %v", q, err)
	}
	for hint, want := range map[string]string{"other": "", "m/k": "m/k"} {
		w.ok(errOf(wire.Resolve.Call(ctx, guard, &wire.ResolveRequest{ID: own, Hint: []byte(hint)})))
		if q, err := codec.Decode[wire.ResolveRequest](body); err != nil || string(q.Hint) != want {
			t.Errorf("the node got %+v, %v", q, err)
		}
	}
}
