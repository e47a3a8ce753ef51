package web

import (
	"errors"
	"io"
	"net/http"
	"sync/atomic"

	"github.com/kvd-db/kvd/internal/grpcapi"
	"github.com/kvd-db/kvd/txn"
)

const (
	// maxBodyBytes holds the largest gRPC request in base64.
	maxBodyBytes = grpcapi.MaxMessageBytes * 3 / 2
	// maxHeldBytes bounds the bodies of all the requests being served.
	maxHeldBytes = 256 << 20
)

// bodies reads requests within both bounds. Bytes count as they arrive, so
// announcing a large body reserves nothing.
type bodies struct{ held atomic.Int64 }

var errBodyTooLarge = txn.TooLarge.Errorf("the body is over the limit of %d MiB", maxBodyBytes>>20)

// read returns a function that must be called once the body is no longer needed,
// even after an error.
func (b *bodies) read(r *http.Request) (body []byte, release func(), err error) {
	if r.ContentLength > maxBodyBytes {
		return nil, func() {}, errBodyTooLarge
	}
	m := &meteredReader{from: r.Body, bodies: b}
	if body, err = io.ReadAll(m); err != nil && txn.CodeOf(err) == txn.Internal {
		err = txn.Invalid.Errorf("the body did not arrive whole within %v", transferTime)
	}
	return body, func() { b.held.Add(-m.count) }, err
}

type meteredReader struct {
	from   io.Reader
	bodies *bodies
	count  int64
}

func (m *meteredReader) Read(buffer []byte) (int, error) {
	n, err := m.from.Read(buffer)
	m.count += int64(n)
	switch held := m.bodies.held.Add(int64(n)); {
	case m.count > maxBodyBytes:
		err = errBodyTooLarge
	case held > maxHeldBytes:
		err = txn.Unavailable.Errorf("the node is at its limit of %d MiB of HTTP requests", maxHeldBytes>>20)
	}
	return n, err
}

func bodyStatus(err error) int {
	switch {
	case errors.Is(err, txn.TooLarge):
		return http.StatusRequestEntityTooLarge
	case errors.Is(err, txn.Unavailable):
		return http.StatusServiceUnavailable
	}
	return http.StatusBadRequest
}
