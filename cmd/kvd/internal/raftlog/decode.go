package raftlog

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/hashicorp/go-msgpack/v2/codec"
)

// decoder reads stored records. A strict decoder refuses a field that its types lack.
// Any other ignores that field, as a node does.
type decoder struct {
	strict bool
	handle *codec.MsgpackHandle
}

func newDecoder(strict bool) decoder {
	handle := new(codec.MsgpackHandle)
	handle.ErrorIfNoField = strict
	return decoder{strict, handle}
}

// unknownError names something that is well formed, and that a newer kvd may have written.
type unknownError string

func (e unknownError) Error() string { return string(e) }

// first decodes the first of several records, and returns the bytes after it.
func (d decoder) first(data []byte, into any) (rest []byte, _ error) {
	if len(data) == 0 {
		return nil, errors.New("it is empty")
	}
	stream := codec.NewDecoderBytes(data, d.handle)
	if err := stream.Decode(into); err != nil {
		return nil, err
	}
	return data[stream.NumBytesRead():], nil
}

// record decodes a record that takes up all of data.
func (d decoder) record(data []byte, into any) error {
	rest, err := d.first(data, into)
	if len(rest) > 0 {
		return errors.New("bytes follow the record")
	}
	return err
}

func (d decoder) json(text []byte, into any) error {
	stream := json.NewDecoder(bytes.NewReader(text))
	if d.strict {
		stream.DisallowUnknownFields()
	}
	return stream.Decode(into)
}

// entry decodes the data of a log record whose type is commandEntry.
func (d decoder) entry(data []byte) (*entry, error) {
	if len(data) == 0 {
		return nil, errors.New("it is empty")
	}
	if data[0] != entryFormat {
		return nil, unknownError(fmt.Sprintf("entry format %d", data[0]))
	}
	e := new(entry)
	return e, d.record(data[1:], e)
}

// command decodes one command of a group that has the given role.
func (d decoder) command(r role, data []byte) (command, error) {
	var fields map[string]codec.Raw
	if err := d.record(data, &fields); err != nil {
		return nil, err
	}
	if r == catalogRole && len(fields) > 1 && string(fields["c"]) == "\x00" {
		delete(fields, "c") // A topology comes with a ceiling of zero, which means none.
	}
	if len(fields) != 1 {
		return nil, fmt.Errorf("it has %d fields, and should have one", len(fields))
	}
	key := slices.Collect(maps.Keys(fields))[0]
	newCommand, known := commands[r][key]
	if !known {
		return nil, unknownError(fmt.Sprintf("%s command %s", r, quoteValue([]byte(key))))
	}
	c := newCommand()
	if err := d.record(fields[key], c); err != nil {
		return nil, err
	}
	if text, isTopology := c.(*topologyJSON); isTopology {
		t := new(topology)
		return t, d.json(*text, t)
	}
	return c.(command), nil
}
