package localcluster

import (
	"fmt"
	"math/rand/v2"
	"net"
)

// These ports lie below the range that systems use for outgoing connections. An
// outgoing connection could otherwise take a node's port while the node is down.
const (
	firstPort = 21000
	portCount = 1000
)

// Port is a free TCP port on loopback. Holding the UDP port of the same number
// keeps other users of this package off it, in any process.
type Port struct {
	reservation *net.UDPConn
}

// ReservePort finds a port that nobody listens on or has reserved.
func ReservePort() (*Port, error) {
	var err error
	loopback := net.IPv4(127, 0, 0, 1)
	for _, offset := range rand.Perm(portCount) {
		p := &Port{}
		if p.reservation, err = net.ListenUDP("udp", &net.UDPAddr{IP: loopback, Port: firstPort + offset}); err != nil {
			continue
		}
		var probe *net.TCPListener
		if probe, err = net.ListenTCP("tcp", &net.TCPAddr{IP: loopback, Port: firstPort + offset}); err == nil {
			_ = probe.Close()
			return p, nil
		}
		p.Release()
	}
	return nil, fmt.Errorf("no port from %d to %d is free: %w", firstPort, firstPort+portCount-1, err)
}

// Address is the port as HOST:PORT.
func (p *Port) Address() string { return p.reservation.LocalAddr().String() }

// Release ends the reservation.
func (p *Port) Release() { _ = p.reservation.Close() }
