// Package textfile reads text as editors and spreadsheets save it. It never
// guesses at a character: what it cannot decode exactly is an error that names
// the line.
package textfile

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/kvd-db/kvd/txn"
)

// MaxLineBytes has room for the longest key and value, at six characters a byte.
const MaxLineBytes = 32 << 20

// LineNumber counts lines from 1.
type LineNumber int64

// Errorf returns a txn.Invalid error that names the line.
func (n LineNumber) Errorf(format string, args ...any) error {
	return txn.Invalid.Errorf("line %d: %s", n, fmt.Sprintf(format, args...))
}

// Line is one line, in UTF-8.
type Line struct {
	Number LineNumber
	Text   string
	// Break is what ended it: LF, CRLF, CR, or nothing at the end of the input.
	Break string
}

// Reader reads the lines of UTF-8, UTF-16 or UTF-32 text.
type Reader struct {
	in   *bufio.Reader
	last LineNumber
}

// NewReader returns a reader that stops waiting for input when ctx ends.
func NewReader(ctx context.Context, in io.Reader) *Reader {
	return &Reader{in: bufio.NewReaderSize(cancellable{ctx, in}, 64<<10)}
}

// Next returns the next line, or io.EOF. It must not be called after an error.
func (r *Reader) Next() (Line, error) {
	if r.last == 0 {
		decoded, err := decode(r.in)
		if err != nil {
			return Line{}, err
		}
		r.in = decoded
	}
	r.last++
	text, lineBreak, err := r.read()
	switch {
	case errors.Is(err, errBrokenCharacter):
		return Line{}, r.last.Errorf("%v", err)
	case err != nil:
		return Line{}, err
	case bytes.IndexByte(text, 0) >= 0:
		return Line{}, r.last.Errorf("it holds a zero byte, so this is not text; unpack the file, or save it as UTF-8 text")
	case !utf8.Valid(text):
		return Line{}, r.last.Errorf("%.60q is not UTF-8; save the file as UTF-8, or convert it with iconv", text)
	}
	line := Line{Number: r.last, Text: string(text), Break: lineBreak}
	if r.last == 1 {
		line.Text = strings.TrimLeft(line.Text, "\ufeff")
	}
	return line, nil
}

func (r *Reader) read() (text []byte, lineBreak string, err error) {
	for {
		if _, err := r.in.Peek(1); errors.Is(err, io.EOF) && len(text) > 0 {
			return text, "", nil
		} else if err != nil {
			return nil, "", err
		}
		window, _ := r.in.Peek(r.in.Buffered()) // buffered bytes can always be peeked at and discarded
		end := bytes.IndexAny(window, "\r\n")
		if end < 0 {
			end = len(window)
		}
		text = append(text, window[:end]...)
		if len(text) > MaxLineBytes {
			return nil, "", r.last.Errorf("it is longer than %d MiB", MaxLineBytes>>20)
		}
		_, _ = r.in.Discard(end)
		if end < len(window) {
			return text, r.readBreak(), nil
		}
	}
}

func (r *Reader) readBreak() string {
	if b, _ := r.in.ReadByte(); b == '\n' { // it is in the buffer
		return "\n"
	}
	if next, _ := r.in.Peek(1); string(next) != "\n" { // a failure recurs on the next line
		return "\r"
	}
	_, _ = r.in.Discard(1)
	return "\r\n"
}

// cancellable is a reader that returns when its context ends. A read of an
// inherited pipe cannot be interrupted, so the abandoned read goes on until the
// pipe is closed or the process exits.
type cancellable struct {
	ctx context.Context
	in  io.Reader
}

func (c cancellable) Read(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	var n int
	buffer := make([]byte, len(p))
	done := make(chan error, 1)
	go func() {
		var err error
		n, err = c.in.Read(buffer)
		done <- err
	}()
	select {
	case err := <-done:
		return copy(p, buffer[:n]), err
	case <-c.ctx.Done():
		return 0, c.ctx.Err()
	}
}
