package txn

import (
	"encoding/hex"
	"unicode"
	"unicode/utf8"
)

// quotedBytes is how much of a key a message shows.
const quotedBytes = 64

// Quote spells a key for a message, in the notation that kvctl reads. Dots
// after the closing quote mark a key that was cut short.
func Quote(key []byte) string {
	text := append(AppendEscaped([]byte{'"'}, key[:min(len(key), quotedBytes)]), '"')
	if len(key) > quotedBytes {
		text = append(text, "..."...)
	}
	return string(text)
}

// Escape spells any bytes as one line of printable text.
func Escape(data []byte) string { return string(AppendEscaped(nil, data)) }

// AppendEscaped appends data as one line of printable text: a byte that is not
// printable UTF-8 is \xNN, and a backslash is doubled.
func AppendEscaped(text, data []byte) []byte {
	for len(data) > 0 {
		r, size := utf8.DecodeRune(data)
		switch {
		case r == '\\':
			text = append(text, `\\`...)
		case unicode.IsPrint(r) && (r != utf8.RuneError || size > 1):
			text = append(text, data[:size]...)
		default:
			for i := range size {
				text = hex.AppendEncode(append(text, `\x`...), data[i:i+1])
			}
		}
		data = data[size:]
	}
	return text
}
