package storage

import (
	"encoding/json"
	"errors"
	"io/fs"
)

// peersFile is apart from the engines so that an operator can remove it, which is
// the way to start a cluster whose nodes have all been put back from images.
const peersFile = "PEERS"

// ReadPeers returns what the node remembers of the others, or nil if that is nothing.
func ReadPeers[T any](d *Dir) (*T, error) {
	text, err := d.read(peersFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, d.Damaged(err)
	}
	e, err := d.parseEnvelope(peersFile, text)
	if err != nil {
		return nil, err
	}
	peers := new(T)
	if err := json.Unmarshal(e.Node, peers); err != nil {
		return nil, d.Damaged(err)
	}
	return peers, nil
}

// WritePeers replaces what the node remembers of the others, atomically and durably.
func WritePeers[T any](d *Dir, peers *T) error {
	return d.writeEnvelope(peersFile, envelope{Format: FormatVersion}, peers)
}
