package rowfile

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"

	"github.com/kvd-db/kvd/cmd/kvctl/internal/textfile"
)

// jsonLines reads JSON Lines.
type jsonLines struct {
	layout Layout
	note   func(string)
	noted  bool
}

// members holds the raw JSON of those members of an object that make a row.
type members struct{ key, value, escaped json.RawMessage }

func (j *jsonLines) parse(line textfile.Line) (r record, blank bool, _ error) {
	at := line.Number
	m, err := j.members(line)
	switch {
	case err != nil:
		return r, false, err
	case m.key == nil:
		return r, false, at.Errorf("the object has no %q; name the key's member with --key-column", j.layout.Key)
	case m.value == nil:
		return r, false, at.Errorf("the object has no %q; name the value's member with --value-column", j.layout.Value)
	case strings.IndexByte("n{[", m.key[0]) >= 0: // null, an object or an array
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

// members picks the row's members out of a line. It reads token by token, because
// Unmarshal would silently keep the last of two members with the same name.
func (j *jsonLines) members(line textfile.Line) (m members, _ error) {
	const rule = "JSON Lines has one whole object on each line; jq -c '.[]' makes that of an array"
	decoder := json.NewDecoder(strings.NewReader(line.Text))
	if opening, _ := decoder.Token(); opening != json.Delim('{') {
		return m, line.Number.Errorf("%.60q is not an object. %s", line.Text, rule)
	}
	slots := [...]struct {
		name  string
		value *json.RawMessage
	}{{j.layout.Key, &m.key}, {j.layout.Value, &m.value}, {escapedName, &m.escaped}}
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
		for _, slot := range slots {
			if !sameName(name, slot.name) {
				continue
			}
			if *slot.value != nil {
				return m, line.Number.Errorf("the object has %.60q twice", name)
			}
			*slot.value = value
			used = true
		}
		if !used && !j.noted {
			j.noted = true
			j.note(fmt.Sprintf("line %d: left out %.60q, and any other member but %q and %q", line.Number, name, j.layout.Key, j.layout.Value))
		}
	}
	if _, err := decoder.Token(); err != nil || strings.TrimSpace(line.Text[decoder.InputOffset():]) != "" {
		return m, line.Number.Errorf("the line does not end with the object's closing brace. %s", rule)
	}
	return m, nil
}

// escapes matches each escape of a JSON string, and captures a UTF-16 surrogate
// that is not part of a pair.
var escapes = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|(\\ud[89a-f]..)|\\.`)

// textOf returns a string's content, and the exact text of any other value.
func textOf(value json.RawMessage, at textfile.LineNumber) (text string, _ error) {
	if value[0] != '"' {
		return string(value), nil
	}
	if err := json.Unmarshal(value, &text); err != nil {
		return "", at.Errorf("bad JSON: %v", err)
	}
	// Unmarshal silently replaces an unpaired surrogate with U+FFFD.
	if !strings.Contains(text, "\ufffd") {
		return text, nil
	}
	rest := value
	for {
		match := escapes.FindSubmatchIndex(rest)
		if match == nil {
			return text, nil
		}
		if match[2] >= 0 {
			return "", at.Errorf(`%s is half a character; for bytes that are not text, write \\xNN and add "escaped":true`, rest[match[2]:match[3]])
		}
		rest = rest[match[1]:]
	}
}
