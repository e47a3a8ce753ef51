package cli

import (
	"encoding/hex"
	"strings"

	"github.com/kvd-db/kvd/txn"
)

// Printable makes a message safe for a terminal. It keeps backslashes, tabs and
// line breaks, so unlike txn.Escape it cannot be reversed.
func Printable(message string) string {
	return strings.NewReplacer(`\\`, `\`, `\x0a`, "\n", `\x09`, "\t").Replace(txn.Escape([]byte(message)))
}

// Unescape reverses txn.Escape. It reads \xNN as a byte and \\ as a backslash.
func Unescape(text string) ([]byte, error) {
	data := make([]byte, 0, len(text))
	for {
		plain, rest, found := strings.Cut(text, `\`)
		data = append(data, plain...)
		if !found {
			return data, nil
		}
		if strings.HasPrefix(rest, `\`) {
			data = append(data, '\\')
			text = rest[1:]
			continue
		}
		if len(rest) >= 3 && rest[0] == 'x' {
			if b, err := hex.DecodeString(rest[1:3]); err == nil {
				data = append(data, b...)
				text = rest[3:]
				continue
			}
		}
		return nil, txn.Invalid.Errorf(`bad escape \%.3s; write a byte as \xNN and a backslash as \\`, rest)
	}
}
