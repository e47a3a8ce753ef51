package storage

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
)

// FormatVersion is the newest layout of a data directory that this build knows.
const FormatVersion = 1

// envelope is the form of the files IDENTITY and PEERS. Every format keeps them JSON,
// with this "format" field, so that any version can tell what it is looking at.
type envelope struct {
	Format   int             `json:"format"`
	Checksum uint32          `json:"checksum"`
	Node     json.RawMessage `json:"node"`
}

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
	for _, name := range []string{logDir, dataDir, incomingDir, markFile} {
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
	case e.Format > FormatVersion:
		return nil, fmt.Errorf("the data directory %s has format %d, and this kvd knows formats up to %d; %w", d.path, e.Format, FormatVersion, ErrNewerFormat)
	case err != nil || e.Format < 1 || e.Checksum != crc32.ChecksumIEEE(e.Node):
		return nil, d.Damaged(errors.New(name + " is unreadable or fails its checksum"))
	}
	return &e, nil
}

// ReadIdentity returns the node's identity, or nil in a new directory.
func ReadIdentity[T any](d *Dir) (*T, error) {
	e, err := d.readEnvelope()
	if e == nil {
		return nil, err
	}
	identity := new(T)
	if err := json.Unmarshal(e.Node, identity); err != nil {
		return nil, d.Damaged(err)
	}
	return identity, nil
}

// WriteIdentity replaces the node's identity, atomically and durably.
func WriteIdentity[T any](d *Dir, identity *T) error { return writeEnvelope(d, identityFile, identity) }

func writeEnvelope[T any](d *Dir, name string, contents *T) error {
	node, err := json.Marshal(contents)
	if err != nil {
		return err
	}
	text, err := json.Marshal(envelope{Format: FormatVersion, Checksum: crc32.ChecksumIEEE(node), Node: node})
	if err != nil {
		return err
	}
	return d.replace(name, append(text, '\n'))
}
