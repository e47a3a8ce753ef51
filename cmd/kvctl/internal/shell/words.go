package shell

import (
	"strings"
	"unicode"

	"github.com/kvd-db/kvd/txn"
)

func isSpace(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' }

// split cuts a line into words. Unlike a POSIX shell it keeps backslashes,
// except before a quote, because the commands read \xNN and \\ themselves.
func split(line string) ([]string, error) {
	var words []string
	for {
		line = strings.TrimLeftFunc(line, isSpace)
		if line == "" || line[0] == '#' {
			return words, nil
		}
		word, rest, err := cutWord(line)
		if err != nil {
			return nil, err
		}
		words = append(words, word)
		line = rest
	}
}

func cutWord(line string) (_, rest string, _ error) {
	var word strings.Builder
	var quote rune
	escaped := false
	for i, r := range line {
		isQuote := r == '"' || r == '\''
		if escaped && !isQuote {
			word.WriteByte('\\')
		}
		switch {
		case escaped && (isQuote || r == '\\'):
			word.WriteRune(r)
		case r == '\\':
			escaped = true
			continue
		case quote == 0 && isSpace(r):
			return word.String(), line[i:], nil
		case quote == 0 && isQuote && !opensQuote(line[:i]):
			return "", "", txn.Invalid.Errorf(`%.40s has a quote inside a word; put the whole word in the other kind of quotes, or write \%c`, line, r)
		case quote == 0 && isQuote:
			quote = r
		case r == quote:
			quote = 0
		default:
			word.WriteRune(r)
		}
		escaped = false
	}
	if quote != 0 {
		return "", "", txn.Invalid.Errorf(`the quote %c is not closed; write a line break as \x0a`, quote)
	}
	if escaped {
		word.WriteByte('\\')
	}
	return word.String(), "", nil
}

// opensQuote reports whether a quote may open after the text before it: at the
// start of a word, or of a flag's value. Anywhere else, dropping the quote would
// turn {"a":1} into {a:1} unnoticed.
func opensQuote(before string) bool {
	return before == "" || before[0] == '-' && strings.HasSuffix(before, "=")
}
