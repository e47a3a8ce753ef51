package gateway

import (
	"testing"

	"github.com/kvd-db/kvd/txn"
)

func TestAMaskCoversOnlyHiddenRowsUnderAStrongEnoughLock(t *testing.T) {
	var b buffer
	page := txn.Page{Pairs: []txn.Pair{{Key: []byte("j")}, {Key: []byte("k")}}, Covered: txn.Range{End: []byte("l")}}
	write := func(writes ...txn.Write) {
		t.Helper()
		if err := b.add(writes); err != nil {
			t.Fatal(err)
		}
	}
	expect := func(when string, plain, forUpdate bool) {
		t.Helper()
		_, gotPlain := b.masks.leading(txn.Query{}, false)
		_, gotForUpdate := b.masks.leading(txn.Query{}, true)
		if gotPlain != plain || gotForUpdate != forUpdate {
			t.Fatalf("%s, the page is masked: %t, and for update: %t", when, gotPlain, gotForUpdate)
		}
	}

	write(marked(txn.Delete, "j"), plus(1), marked(txn.Savepoint, "s"))
	b.mask(page, true)
	expect("while an add needs a row", false, false)
	write(marked(txn.Put, "k"))
	b.mask(page, false)
	expect("after a plain scan", true, false)
	b.mask(page, true)
	expect("after a scan for update", true, true)
	write(marked(txn.RollbackTo, "s"))
	expect("after the put was undone", false, false)

	// This savepoint has masks of its own, which later ones must not join.
	write(marked(txn.Delete, "x"))
	b.mask(txn.Page{Pairs: []txn.Pair{{Key: []byte("x")}}, Covered: txn.Range{Start: []byte("x")}}, true)
	write(marked(txn.Savepoint, "t"), marked(txn.Put, "k"))
	b.mask(page, true)
	expect("beside an earlier mask", true, true)
	write(marked(txn.RollbackTo, "t"))
	expect("after that put was undone too", false, false)
}
