package script

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"

	"github.com/kvd-db/kvd/txn"
)

// writes returns what a step writes. It reports false for a step that does anything else.
func (r *runner) writes(c command) (_ []txn.Write, ok bool) {
	arg := func(i int) []byte { return []byte(c.words[2+i]) }
	var w txn.Write
	switch c.words[1] {
	case "begin":
		return nil, true
	case "fill":
		return oneChunkEach(c.words[2], 3), true
	case "put":
		w = txn.Write{Op: txn.Put, Value: arg(1)}
	case "del":
		w.Op = txn.Delete
	case "add":
		w = txn.Write{Op: txn.Add, Delta: r.number(c.words[3])}
	case "delrange":
		w = txn.Write{Op: txn.DeleteRange, End: arg(1)}
	case "savepoint":
		w.Op = txn.Savepoint
	case "rollback-to":
		w.Op = txn.RollbackTo
	case "release":
		w.Op = txn.Release
	default:
		return nil, false
	}
	w.Key = arg(0)
	w.Conditions = r.conditions(c)
	return []txn.Write{w}, true
}

func (r *runner) conditions(c command) *txn.Conditions {
	g := txn.Conditions{Absent: slices.Contains(c.words, "if-absent"), Exists: slices.Contains(c.words, "if-exists")}
	if value, ok := c.options["if-value"]; ok {
		g.Equal, g.Value = true, []byte(value)
	}
	if least, ok := c.options["min"]; ok {
		g.Min = new(r.number(least))
	}
	if !g.Absent && !g.Exists && !g.Equal && g.Min == nil {
		return nil
	}
	return &g
}

func (r *runner) number(text string) int64 {
	n, err := strconv.ParseInt(text, 10, 64)
	r.must(err)
	return n
}

func oneChunkEach(prefix string, n int) (writes []txn.Write) {
	for i := range n {
		writes = append(writes, txn.Write{Op: txn.Put, Key: fmt.Append(nil, prefix, i), Value: bytes.Repeat([]byte("x"), txn.ChunkBytes*3/4)})
	}
	return writes
}
