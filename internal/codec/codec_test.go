package codec_test

import (
	"testing"

	"github.com/tinylib/msgp/msgp"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/txn"
)

func TestDecodeRefusesMalformedInput(t *testing.T) {
	valid := codec.Encode(&txn.Page{})
	for name, input := range map[string][]byte{
		"empty":          nil,
		"cut short":      valid[:len(valid)-1],
		"trailing bytes": append(codec.Encode(&txn.Page{}), 0),
		"another type":   msgp.AppendString(nil, "page"),
		"a false length": msgp.AppendArrayHeader(msgp.AppendString(msgp.AppendMapHeader(nil, 1), "p"), 1<<32-1),
	} {
		if page, err := codec.Decode[txn.Page](input); err == nil {
			t.Errorf("%s: decoded %+v", name, page)
		}
	}
}

func TestDecodeSkipsUnknownFieldsAndCopies(t *testing.T) {
	input := msgp.AppendInt(msgp.AppendString(msgp.AppendMapHeader(nil, 2), "later"), 1)
	input = msgp.AppendBytes(msgp.AppendString(input, "k"), []byte("key"))
	pair, err := codec.Decode[txn.Pair](input)
	clear(input)
	if err != nil || string(pair.Key) != "key" {
		t.Fatalf("got %+v, %v", pair, err)
	}
}
