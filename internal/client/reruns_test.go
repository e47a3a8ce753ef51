package client

import (
	"fmt"
	"testing"

	"github.com/kvd-db/kvd/txn"
)

func TestWriteMemoryIsBoundedAndForgetsNoKey(t *testing.T) {
	key := func(i int) []byte { return fmt.Appendf(nil, "k%06d", 2*i) }
	for _, c := range []struct {
		distinct int
		exact    bool
	}{{10, true}, {20000, false}} {
		var m *writeMemory
		for range 3 {
			m = m.next()
			for i := range 20000 {
				m.note([]txn.Write{{Op: txn.Put, Key: key(i % c.distinct)}, {Op: txn.Savepoint, Key: []byte("z")}})
				if len(m.written)*txn.ItemOverhead > maxRememberedBytes {
					t.Fatalf("it holds %d ranges", len(m.written))
				}
			}
		}
		m = m.next()
		for i := range c.distinct {
			if !m.wroteIn(txn.Prefix(key(i))) {
				t.Fatalf("it forgot %s", key(i))
			}
		}
		if m.wroteIn(txn.Range{Start: []byte("l")}) || m.wroteIn(txn.Range{End: key(0)}) {
			t.Errorf("with %d keys, it holds one beyond them", c.distinct)
		}
		if between := m.earlier.Contains([]byte("k000001")); between == c.exact {
			t.Errorf("with %d keys, whether it holds one between them is %t", c.distinct, between)
		}
	}
}
