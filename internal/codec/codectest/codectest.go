// Package codectest fuzzes the decoders of message types.
package codectest

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/kvd-db/kvd/internal/codec"
)

// Decoder checks one type's decoder against some input.
type Decoder func(t *testing.T, input []byte)

// Seed adds a message to the corpus, checks that it survives a round trip, and
// returns the check for its type: what decodes must encode to a stable form.
func Seed[T any, P codec.Pointer[T]](f *testing.F, seed P) Decoder {
	f.Helper()
	encoded := codec.Encode(seed)
	if got, err := codec.Decode[T, P](encoded); err != nil || !reflect.DeepEqual(P(got), seed) {
		f.Fatalf("%+v came back as %+v, %v", seed, got, err)
	}
	f.Add(encoded)
	f.Add(encoded[:len(encoded)-1])
	return func(t *testing.T, input []byte) {
		v, err := codec.Decode[T, P](input)
		if err != nil {
			return
		}
		first := codec.Encode(P(v))
		if again, err := codec.Decode[T, P](first); err != nil || !bytes.Equal(codec.Encode(P(again)), first) {
			t.Fatalf("%T: %+v came back as %+v, %v", v, v, again, err)
		}
	}
}

// Fuzz gives every input to every decoder.
func Fuzz(f *testing.F, decoders ...Decoder) {
	f.Fuzz(func(t *testing.T, input []byte) {
		for _, check := range decoders {
			check(t, input)
		}
	})
}
