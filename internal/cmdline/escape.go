// Package cmdline holds the notations that the commands share: escaped bytes,
// times, and flags that come from the environment.
package cmdline

import (
	"encoding/hex"
	"strings"

	"github.com/kvd-db/kvd/txn"
)

// Escape spells any bytes as one line of printable text. Unescape reverses it.
func Escape(data []byte) string { return string(AppendEscaped(nil, data)) }

// AppendEscaped appends Escape(data) to text.
func AppendEscaped(text, data []byte) []byte { return txn.AppendEscaped(text, data) }

// Printable makes a message safe for a terminal. It keeps backslashes, tabs and
// line breaks, so unlike Escape it cannot be reversed.
func Printable(message string) string {
	return strings.NewReplacer(`\\`, `\`, `\x0a`, "\n", `\x09`, "\t").Replace(Escape([]byte(message)))
}

// Unescape reads \xNN as a byte and \\ as a backslash.
func Unescape(text string) ([]byte, error) {
	data := make([]byte, 0, len(text))
	for {
		plain, rest, found := strings.Cut(text, `\`)
		if data = append(data, plain...); !found {
			return data, nil
		}
		if strings.HasPrefix(rest, `\`) {
			data, text = append(data, '\\'), rest[1:]
			continue
		}
		if len(rest) >= 3 && rest[0] == 'x' {
			if b, err := hex.DecodeString(rest[1:3]); err == nil {
				data, text = append(data, b...), rest[3:]
				continue
			}
		}
		return nil, txn.Invalid.Errorf(`bad escape \%.3s; write a byte as \xNN and a backslash as \\`, rest)
	}
}
