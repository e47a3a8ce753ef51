package rpc

import (
	"errors"
	"net"
	"time"
)

// Port says whose handlers a link reaches.
type Port byte

// Clients and nodes reach different handlers.
const (
	ClientPort Port = 'c'
	PeerPort   Port = 'p'
)

// A server that refuses a link answers with one of these in place of the port.
const (
	refusedPlain   Port = 'T'
	refusedNotNode Port = 'N'
	refusedFull    Port = 'F'
)

// A link opens with the magic, the version and the port, and the server answers
// with the same bytes. No HTTP/2 connection starts like that, so links share
// their TCP port with gRPC. They do not run inside gRPC, which would pass each
// frame through two more goroutines.
const (
	linkMagic     = "kvd-link"
	linkVersion   = 1
	greetingBytes = len(linkMagic) + 2
	dialTimeout   = 2 * time.Second
)

func greeting(port Port) []byte { return append([]byte(linkMagic), linkVersion, byte(port)) }

// socket is a connection as a Stream.
type socket struct {
	conn net.Conn
	// free is the unused part of a block. Frames are cut from it and never reused.
	free []byte
	// trusted, if set, says whether the other end is still to be believed.
	trusted func() bool
}

const (
	blockBytes   = 64 << 10
	minReadBytes = 16 << 10
)

func (s *socket) Send(frame []byte) error {
	_, err := s.conn.Write(frame)
	return err
}

func (s *socket) Recv() ([]byte, error) {
	if len(s.free) < minReadBytes {
		s.free = make([]byte, blockBytes)
	}
	n, err := s.conn.Read(s.free)
	if n == 0 {
		return nil, err
	}
	if s.trusted != nil && !s.trusted() {
		return nil, errors.New("its certificate has expired, or its CA is no longer trusted")
	}
	frame := s.free[:n:n]
	s.free = s.free[n:]
	return frame, nil
}
