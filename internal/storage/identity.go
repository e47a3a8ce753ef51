package storage

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
)

// The formats of a data directory.
const (
	// FormatVersion is the format of a directory with the shared Raft store.
	FormatVersion = 1
	// BoltFormatVersion is the format of a directory with the Bolt store, and the
	// newest that this build knows. The first release refuses it as too new.
	BoltFormatVersion = 2
)

// envelope is the form of the files IDENTITY and PEERS. Every format keeps them JSON,
// with this "format" field, so that any version can tell what it is looking at.
type envelope struct {
	Format    int             `json:"format"`
	RaftStore RaftStore       `json:"raft_store,omitempty"` // absent in format 1
	Checksum  uint32          `json:"checksum"`
	Node      json.RawMessage `json:"node"`
}

// isIntact reports whether the checksum holds, and the fields outside it agree.
func (e *envelope) isIntact() bool {
	isShared := e.Format == FormatVersion && e.RaftStore == AnyRaftStore
	isBolt := e.Format == BoltFormatVersion && e.RaftStore == BoltRaftStore
	return (isShared || isBolt) && e.Checksum == crc32.ChecksumIEEE(e.Node)
}

// isBlank reports whether the envelope records only the Raft store of a new directory.
func (e *envelope) isBlank() bool { return e.Format == BoltFormatVersion && string(e.Node) == "null" }

// readEnvelope returns the contents of IDENTITY, or nil in a new directory.
func (d *Dir) readEnvelope() (*envelope, error) {
	text, err := d.read(identityFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, d.checkNew()
	} else if err != nil {
		return nil, fmt.Errorf("reading the data directory %s: %w", d.path, err)
	}
	return d.parseEnvelope(identityFile, text)
}

// checkNew refuses a directory that has no IDENTITY and yet is not new.
func (d *Dir) checkNew() error {
	if d.has(draftDir) {
		return fmt.Errorf("%s holds %w", d.path, errUnfinishedRestore)
	}
	if d.has(logDir) && d.has(dataDir) && d.has(markFile) {
		return d.Damaged(errors.New(identityFile + " is missing"))
	}
	// A fresh start clears these names, which must not cost anybody's files.
	for _, name := range []string{logDir, dataDir, boltDir, incomingDir, markFile} {
		if d.has(name) {
			return fmt.Errorf("%s holds %q but no %s file, so it is damaged or not a kvd data directory; choose an empty one", d.path, name, identityFile)
		}
	}
	return nil
}

func (d *Dir) parseEnvelope(name string, text []byte) (*envelope, error) {
	var e envelope
	err := json.Unmarshal(text, &e)
	switch {
	case e.Format > BoltFormatVersion:
		return nil, fmt.Errorf("the data directory %s has format %d, and this kvd knows formats up to %d; %w", d.path, e.Format, BoltFormatVersion, ErrNewerFormat)
	case err != nil || !e.isIntact():
		return nil, d.Damaged(errors.New(name + " is unreadable or fails its checksum"))
	}
	return &e, nil
}

// ReadIdentity returns the node's identity, or nil in a new directory.
func ReadIdentity[T any](d *Dir) (*T, error) {
	e, err := d.readEnvelope()
	if e == nil || e.isBlank() {
		return nil, err
	}
	identity := new(T)
	if err := json.Unmarshal(e.Node, identity); err != nil {
		return nil, d.Damaged(err)
	}
	return identity, nil
}

// WriteIdentity replaces the node's identity, atomically and durably.
func WriteIdentity[T any](d *Dir, identity *T) error {
	header := envelope{Format: FormatVersion}
	if d.raftStore == BoltRaftStore {
		header = envelope{Format: BoltFormatVersion, RaftStore: BoltRaftStore}
	}
	return d.writeEnvelope(identityFile, header, identity)
}

// writeEnvelope fills e with contents, and stores it.
func (d *Dir) writeEnvelope(name string, e envelope, contents any) (err error) {
	if e.Node, err = json.Marshal(contents); err != nil {
		return err
	}
	e.Checksum = crc32.ChecksumIEEE(e.Node)
	text, err := json.Marshal(e)
	if err != nil {
		return err
	}
	return d.replace(name, append(text, '\n'))
}
