//go:build !linux

package rpc

import "net"

func direct(conn net.Conn) net.Conn { return conn }
