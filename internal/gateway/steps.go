package gateway

import (
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// maxRefusals bounds the refused steps that one transaction remembers.
const maxRefusals = 1024

// answers holds what a transaction said to the steps with writes that other nodes
// forwarded. Such a step may arrive twice, and its copy must get the same answer:
// accepted writes would otherwise be buffered again, and refused ones could be
// buffered once the reason for the refusal had passed.
type answers struct {
	byNonce  map[uint64]error // nil for a step that was accepted
	refusals int
}

func (a *answers) remember(nonce uint64, answer error) {
	if a.byNonce == nil {
		a.byNonce = make(map[uint64]error)
	}
	a.byNonce[nonce] = answer
	if answer != nil {
		a.refusals++
	}
}

// accept buffers all of the step's writes or none, however often the step arrives.
func (t *transaction) accept(step *wire.Step) error {
	if len(step.Writes) == 0 {
		return nil
	}
	if answer, seen := t.answers.byNonce[step.Nonce]; seen {
		return answer
	}
	err := t.bufferWrites(step.Writes)
	switch {
	case err != nil && t.kind == owned:
		// A Go client never goes on after a refusal.
		t.abort(err)
	case step.Nonce == 0:
		// It came straight from a client, whose connection delivers it only once.
	case err != nil && t.answers.refusals == maxRefusals:
		// Ending the transaction makes the refusal final without remembering it.
		err = txn.Aborted.Errorf("more than %d of its requests were refused, the last because %s", maxRefusals, txn.Detail(err))
		t.abort(err)
	default:
		t.answers.remember(step.Nonce, err)
	}
	return err
}

func (t *transaction) bufferWrites(writes []txn.Write) error {
	if t.age.ID.ReadOnly() {
		return txn.Invalid.Errorf("transaction %s is read-only", t.age.ID)
	}
	size := 0
	for _, w := range writes {
		if w.Op.Changes() { // savepoints are bounded in number
			size += w.Size() + txn.ItemOverhead
		}
	}
	if err := t.gateway.reserve(t, size); err != nil {
		return err
	}
	if err := t.buffer.add(writes); err != nil {
		_ = t.gateway.reserve(t, -size) // giving bytes back cannot fail
		return err
	}
	t.writeStats.count(writes)
	return nil
}
