package textfile

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

var errBrokenCharacter = errors.New("it holds half a character; the file is damaged or cut off")

// decode returns a reader of in as UTF-8, including any byte-order mark. Without a
// mark, it recognizes UTF-16 and UTF-32 by a zero byte in the first character.
func decode(in *bufio.Reader) (*bufio.Reader, error) {
	head, err := in.Peek(2)
	if errors.Is(err, io.EOF) {
		return in, nil
	} else if err != nil {
		return nil, err
	}
	w := &wideDecoder{in: in, width: 2}
	switch start := string(head); {
	case start == "\xfe\xff" || start[0] == 0:
		w.order = binary.BigEndian
	case start == "\xff\xfe" || start[1] == 0:
		w.order = binary.LittleEndian
	default:
		return in, nil
	}
	head, _ = in.Peek(4) // a failure recurs on the first read
	if start := string(head); len(start) == 4 && (strings.HasPrefix(start, "\x00\x00") || strings.HasSuffix(start, "\x00\x00")) {
		w.width = 4
	}
	return bufio.NewReader(w), nil
}

// wideDecoder turns UTF-16 or UTF-32 into UTF-8. The decoders of x/text would
// replace a broken character with U+FFFD, and so silently change a value.
type wideDecoder struct {
	in      *bufio.Reader
	order   binary.ByteOrder
	width   int
	pending []byte
	failure error
}

func (w *wideDecoder) Read(p []byte) (int, error) {
	for w.failure == nil && len(w.pending) < len(p) {
		if len(w.pending) > 0 && w.in.Buffered() == 0 {
			break // there is something to return, so do not wait for more input
		}
		r, err := w.character()
		if err != nil {
			w.failure = err
			break
		}
		w.pending = utf8.AppendRune(w.pending, r)
	}
	if len(w.pending) == 0 {
		return 0, w.failure
	}
	n := copy(p, w.pending)
	w.pending = w.pending[n:]
	return n, nil
}

func (w *wideDecoder) character() (rune, error) {
	r, err := w.unit()
	if err != nil || utf8.ValidRune(r) {
		return r, err
	}
	low, err := w.unit()
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	r = utf16.DecodeRune(r, low)
	if r == utf8.RuneError {
		return 0, errBrokenCharacter
	}
	return r, nil
}

func (w *wideDecoder) unit() (rune, error) {
	data, err := w.in.Peek(w.width)
	if errors.Is(err, io.EOF) && len(data) > 0 {
		return 0, errBrokenCharacter
	} else if err != nil {
		return 0, err
	}
	unit := rune(w.order.Uint16(data))
	if w.width == 4 {
		unit = rune(w.order.Uint32(data))
	}
	_, err = w.in.Discard(w.width)
	return unit, err
}
