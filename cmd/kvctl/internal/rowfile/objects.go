package rowfile

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/textfile"
)

// objects reads JSON Lines.
type objects struct {
	layout Layout
	note   func(string)
	noted  bool
}

// members are the parts of an object that make a row, as the file spells them.
type members struct{ key, value, escaped json.RawMessage }

func (o *objects) parse(line textfile.Line) (r record, blank bool, _ error) {
	at := line.Number
	m, err := o.members(line)
	switch {
	case err != nil:
		return r, false, err
	case m.key == nil:
		return r, false, at.Errorf("the object has no %q; name the key's member with --key-column", o.layout.Key)
	case m.value == nil:
		return r, false, at.Errorf("the object has no %q; name the value's member with --value-column", o.layout.Value)
	case strings.IndexByte("n{[", m.key[0]) >= 0:
		return r, false, at.Errorf("the key is %.60s; it must be a string or a number", m.key)
	}
	r.first, r.last = at, at
	if r.key, err = textOf(m.key, at); err != nil {
		return r, false, err
	}
	if r.value, err = textOf(m.value, at); err != nil {
		return r, false, err
	}
	r.escaped, err = parseMark(strings.Trim(string(m.escaped), `"`), at)
	return r, false, err
}

// members walks the object itself, since Unmarshal would let the last of two
// equal names win.
func (o *objects) members(line textfile.Line) (m members, _ error) {
	const rule = "JSON Lines has one whole object on each line; jq -c '.[]' makes that of an array"
	decoder := json.NewDecoder(strings.NewReader(line.Text))
	if opening, _ := decoder.Token(); opening != json.Delim('{') {
		return m, line.Number.Errorf("%.60q is not an object. %s", line.Text, rule)
	}
	for decoder.More() {
		var value json.RawMessage
		token, err := decoder.Token()
		if err == nil {
			err = decoder.Decode(&value)
		}
		if err != nil {
			return m, line.Number.Errorf("bad JSON: %v. %s", err, rule)
		}
		name, _ := token.(string) // the decoder allows nothing else here
		used := false
		for _, slot := range [...]struct {
			name  string
			value *json.RawMessage
		}{{o.layout.Key, &m.key}, {o.layout.Value, &m.value}, {escapedName, &m.escaped}} {
			if !sameName(name, slot.name) {
				continue
			} else if *slot.value != nil {
				return m, line.Number.Errorf("the object has %.60q twice", name)
			}
			*slot.value, used = value, true
		}
		if !used && !o.noted {
			o.noted = true
			o.note(fmt.Sprintf("line %d: left out %.60q, and any other member but %q and %q", line.Number, name, o.layout.Key, o.layout.Value))
		}
	}
	if _, err := decoder.Token(); err != nil || strings.TrimSpace(line.Text[decoder.InputOffset():]) != "" {
		return m, line.Number.Errorf("the line does not end with the object's closing brace. %s", rule)
	}
	return m, nil
}

// escapes matches each escape of a JSON string, and captures half a character.
var escapes = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|(\\ud[89a-f]..)|\\.`)

// textOf returns a string's content, and the exact text of any other value.
func textOf(value json.RawMessage, at textfile.LineNumber) (text string, _ error) {
	if value[0] != '"' {
		return string(value), nil
	}
	if err := json.Unmarshal(value, &text); err != nil {
		return "", at.Errorf("bad JSON: %v", err)
	}
	// Unmarshal puts U+FFFD for half a character, and says nothing.
	for rest, suspect := value, strings.Contains(text, "\ufffd"); suspect; {
		match := escapes.FindSubmatchIndex(rest)
		if match == nil {
			break
		} else if match[2] >= 0 {
			return "", at.Errorf(`%s is half a character; for bytes that are not text, write \\xNN and add "escaped":true`, rest[match[2]:match[3]])
		}
		rest = rest[match[1]:]
	}
	return text, nil
}
