package daemon

import (
	"errors"

	"github.com/dustin/go-humanize"
)

// A size below minSize most likely lacks its unit. A size above maxSize would overflow.
const (
	minSize = 64 << 10
	maxSize = 1 << 50
)

// size is a number of bytes. It is a pflag.Value.
type size uint64

func (s *size) String() string { return humanize.IBytes(uint64(*s)) }

func (*size) Type() string { return "SIZE" }

func (s *size) Set(text string) error {
	bytes, err := humanize.ParseBytes(text)
	if err != nil || bytes < minSize || bytes > maxSize {
		return errors.New("give a size from 64KiB to 1PiB, such as 64MiB or 2GB")
	}
	*s = size(bytes)
	return nil
}
