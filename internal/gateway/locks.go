package gateway

import (
	"context"
	"slices"
	"time"

	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// releaseTime bounds a request that frees locks. If it is lost, the locks expire.
const releaseTime = 500 * time.Millisecond

// txnRef returns how the transaction names itself to a shard, and notes that it may
// hold locks there from now on.
func (t *transaction) txnRef(i txn.GroupID) shard.TxnRef {
	t.mu.Lock()
	defer t.mu.Unlock()
	at := slices.Index(t.shards, i)
	if at < 0 {
		at = len(t.shards)
		t.shards = append(t.shards, i)
		t.tokens = append(t.tokens, txn.Token{})
	}
	return shard.TxnRef{Age: t.age, Token: t.tokens[at]}
}

// granted keeps the token with which a shard has granted locks.
func (t *transaction) granted(i txn.GroupID, token txn.Token) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.tokens[slices.Index(t.shards, i)] = token
}

// visited returns the shards that were asked for locks. The list only grows.
func (t *transaction) visited() []txn.GroupID {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.shards
}

// shardsWithoutToken returns the shards that were asked for locks and gave no token.
// A cancelled read may hold locks there all the same.
func (t *transaction) shardsWithoutToken() (shards []txn.GroupID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for at, token := range t.tokens {
		if token.IsZero() {
			shards = append(shards, t.shards[at])
		}
	}
	return shards
}

// validate has each shard confirm that it leads, and that the locks have held.
func (t *transaction) validate(ctx context.Context) error {
	shards := t.visited()
	return t.gateway.Tasks.Each(len(shards), func(n int) error {
		ref := t.txnRef(shards[n])
		if ref.Token.IsZero() {
			return nil // No read of the transaction was answered by this shard.
		}
		_, err := shard.Validate.Call(ctx, t.gateway.Router.To(shards[n]), &ref)
		return err
	})
}

func (t *transaction) release() { t.releaseAt(t.visited()) }

func (t *transaction) releaseAt(shards []txn.GroupID) {
	ctx, cancel := context.WithTimeout(t.gateway.Tasks.Context(), releaseTime)
	defer cancel()
	_ = t.gateway.Tasks.Each(len(shards), func(n int) error {
		_, err := shard.Release.Call(ctx, t.gateway.Router.To(shards[n]), &shard.TxnRef{Age: t.age})
		return err
	})
}
