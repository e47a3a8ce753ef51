// Package backup writes and reads the file of kvctl backup.
//
//	magic | head | rows | rows | ... | end
//
// All but the magic are frames: a kind, a length, a payload and a checksum. Each
// checksum covers the file so far, so a frame that was dropped, doubled or moved
// is noticed like a changed byte. docs/formats.md gives the layout.
//
// writer.go is the shortest description of the format. Package restore turns a
// backup into a data directory.
package backup

import (
	"hash/crc32"

	"github.com/kvd-db/kvd/txn"
)

const magic = "\x89kvd backup\n"

// Version is the newest format that this build knows. Every format keeps the
// magic and a head frame that starts with its version, so that any build can
// tell a newer file from a damaged one.
const Version = 1

type frameKind byte

const (
	headFrame frameKind = 'H'
	rowsFrame frameKind = 'R'
	endFrame  frameKind = 'E'
)

const (
	prefixBytes   = 1 + 4 // a frame's kind and length
	checksumBytes = 4
	versionBytes  = 4
	headBytes     = versionBytes + 8
	lengthsBytes  = 4 + 4 // of a row's key and value
	// A frame is closed once it holds frameTarget, so it is at most one row longer.
	frameTarget = 1 << 20
	maxPayload  = frameTarget + lengthsBytes + txn.MaxKeyBytes + txn.MaxValueBytes
)

// checksum is the CRC-32C of the file so far. It skips the stored checksums,
// because the CRC of any data followed by its own CRC is a constant.
type checksum uint32

func (c *checksum) add(data []byte) {
	*c = checksum(crc32.Update(uint32(*c), crc32.MakeTable(crc32.Castagnoli), data))
}
