package web

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/internal/node/grpcapi"
	"github.com/kvd-db/kvd/txn"
)

// maxBodyBytes holds the largest gRPC request in base64.
const maxBodyBytes = grpcapi.MaxMessageBytes * 3 / 2

var errBodyTooLarge = txn.TooLarge.Errorf("the body is over the limit of %d MiB", maxBodyBytes>>20)

// readBody reads a request once there is room for it. The room must be released
// when the call ends, even after an error.
func readBody(w http.ResponseWriter, r *http.Request, pools grpcapi.Pools) (_ []byte, room grpcapi.Admission, err error) {
	if r.ContentLength > maxBodyBytes {
		return nil, room, errBodyTooLarge
	}
	var body bytes.Buffer
	size := int(r.ContentLength)
	if size < 0 {
		// A body of unknown length counts as the largest, unless it ends early.
		size = maxBodyBytes
		if _, err := io.CopyN(&body, r.Body, memory.Medium); errors.Is(err, io.EOF) {
			size = body.Len()
		} else if err != nil {
			return nil, room, errBodyIncomplete
		}
	}
	if room, err = pools.Admit(r.Context(), size); err != nil {
		return nil, room, err
	}
	var rest io.Reader = r.Body
	if room.Share != nil {
		rest = steadyReader{r.Body, http.NewResponseController(w), time.Now().Add(transferTime)}
	}
	body.Grow(max(int(r.ContentLength), 0) + bytes.MinRead)
	if _, err := body.ReadFrom(io.LimitReader(rest, int64(maxBodyBytes+1-body.Len()))); err != nil {
		return nil, room, errBodyIncomplete
	}
	if body.Len() > maxBodyBytes {
		return nil, room, errBodyTooLarge
	}
	if body.Len() < size {
		room.ShrinkTo(body.Len())
	}
	return body.Bytes(), room, nil
}

var errBodyIncomplete = txn.Invalid.Errorf("the body did not arrive whole within %v, or stopped for %v", transferTime, memory.StallTime)

// steadyReader fails if the client pauses, as it holds memory that others wait for.
type steadyReader struct {
	body       io.Reader
	controller *http.ResponseController
	end        time.Time
}

func (s steadyReader) Read(buffer []byte) (int, error) {
	if err := s.controller.SetReadDeadline(time.Now().Add(min(memory.StallTime, time.Until(s.end)))); err != nil {
		return 0, err
	}
	n, err := s.body.Read(buffer)
	if errors.Is(err, io.EOF) {
		_ = s.controller.SetReadDeadline(time.Time{}) // setting one has just worked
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
