package gateway

import (
	"errors"
	"slices"
	"testing"

	"github.com/kvd-db/kvd/txn"
)

func plus(delta int64) txn.Write { return txn.Write{Op: txn.Add, Key: []byte("k"), Delta: delta} }

func marked(op txn.Op, name string) txn.Write { return txn.Write{Op: op, Key: []byte(name)} }

func expectSum(t *testing.T, b *buffer, want string, writes ...txn.Write) {
	t.Helper()
	if err := b.add(writes); err != nil {
		t.Fatal(err)
	}
	if got, err := b.view([]byte("k"), txn.Value{}); err != nil || string(got.Data) != want {
		t.Fatalf("the key is %q, %v; want %q", got.Data, err, want)
	}
}

// The refused step rolls back, and extends a chain that the savepoint shares.
func TestARefusedStepLeavesTheBufferAlone(t *testing.T) {
	for length := 1; length <= 8; length++ {
		var b buffer
		expectSum(t, &b, "0", slices.Repeat([]txn.Write{plus(0)}, length)...)
		expectSum(t, &b, "1", marked(txn.Savepoint, "s"), plus(1))
		size := b.size
		if err := b.add([]txn.Write{marked(txn.RollbackTo, "s"), plus(100), marked(txn.Release, "s"), marked(txn.Release, "s")}); !errors.Is(err, txn.Invalid) {
			t.Fatalf("got %v; want the second release refused", err)
		}
		if b.size != size {
			t.Fatalf("the size went from %d to %d", size, b.size)
		}
		expectSum(t, &b, "1")
		expectSum(t, &b, "0", marked(txn.RollbackTo, "s"))
	}
}

func TestANameMeansItsLatestSavepoint(t *testing.T) {
	var b buffer
	expectSum(t, &b, "111", plus(1), marked(txn.Savepoint, "s"), plus(10), marked(txn.Savepoint, "s"), marked(txn.Savepoint, "inner"), plus(100))
	expectSum(t, &b, "11", marked(txn.RollbackTo, "s"))
	if err := b.add([]txn.Write{marked(txn.RollbackTo, "inner")}); !errors.Is(err, txn.Invalid) {
		t.Fatalf("got %v; want the inner savepoint gone", err)
	}
	expectSum(t, &b, "1", marked(txn.Release, "s"), marked(txn.RollbackTo, "s"))
}

func TestSavepointsAndRangeDeletionsAreBounded(t *testing.T) {
	for limit, w := range map[int]txn.Write{txn.MaxSavepoints - 1: marked(txn.Savepoint, "s"), txn.MaxRanges: marked(txn.DeleteRange, "x")} {
		var b buffer
		expectSum(t, &b, "1", append(slices.Repeat([]txn.Write{w}, limit-1), marked(txn.Savepoint, "last"), w, plus(1))...)
		if err := b.add([]txn.Write{plus(1), w}); !errors.Is(err, txn.TooLarge) {
			t.Fatalf("operation %d beyond its limit: got %v", w.Op, err)
		}
		expectSum(t, &b, "1")
		expectSum(t, &b, "", marked(txn.RollbackTo, "last"), w)
	}
}
