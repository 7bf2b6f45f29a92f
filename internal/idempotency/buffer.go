package idempotency

import (
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// MaxBodySize bounds the options max_request_size and max_response_size.
const MaxBodySize = 64 << 20

const (
	// Small bodies have a pool of their own, so that large uploads, however slow
	// or many, cannot shut out ordinary requests.
	smallBody = 64 << 10
	smallPool = 64 << 20
	largePool = 128 << 20

	maxMemoryWait = 5 * time.Second
	// maxUploadTime stops a client that drips its body from keeping the room for it.
	maxUploadTime = 5 * time.Minute
)

// Requests and responses have separate pools, since an attempt holds its
// request while it waits for room for its response. They belong to the process.
var (
	requestMemory  = newMemory()
	responseMemory = newMemory()
)

// memory bounds the bytes that are buffered over all requests together.
type memory struct{ small, large *semaphore.Weighted }

func newMemory() *memory {
	return &memory{semaphore.NewWeighted(smallPool), semaphore.NewWeighted(largePool)}
}

func (m *memory) pool(size int64) *semaphore.Weighted {
	if size <= smallBody {
		return m.small
	}
	return m.large
}

// Buffer is a body, and the room that is reserved for it. Free it after use.
type Buffer struct {
	Bytes    []byte
	memory   *memory
	reserved int64
}

// reserve changes the buffer's room to size, and reports whether there was that
// much within maxMemoryWait.
func (b *Buffer) reserve(ctx context.Context, size int64) bool {
	if pool := b.memory.pool(size); !pool.TryAcquire(size) {
		ctx, cancel := context.WithTimeout(ctx, maxMemoryWait)
		defer cancel()
		if pool.Acquire(ctx, size) != nil {
			return false
		}
	}
	b.release()
	b.reserved = size
	return true
}

// grow makes room for size bytes of a body whose length is not known. Past
// smallBody it reserves the limit at once: buffers that each held a part of what
// they need could wait for each other.
func (b *Buffer) grow(ctx context.Context, size, limit int64) bool {
	switch {
	case size <= b.reserved:
		return true
	case size <= smallBody:
		return b.reserve(ctx, min(2*size, smallBody, limit))
	default:
		return b.reserve(ctx, limit)
	}
}

func (b *Buffer) release() {
	if b.reserved > 0 {
		b.memory.pool(b.reserved).Release(b.reserved)
		b.reserved = 0
	}
}

// Free gives the buffer's room back.
func (b *Buffer) Free() {
	b.release()
	b.Bytes = nil
}

// ReadBody buffers the body of a request, which may have at most limit bytes.
func ReadBody(r *http.Request, limit int64) (*Buffer, *problem.Problem) {
	b := &Buffer{memory: requestMemory}
	switch {
	case r.ContentLength > limit:
		return nil, problem.TooLarge(limit)
	case r.ContentLength == 0 || r.Body == nil:
		return b, nil
	case r.ContentLength > 0:
		if !b.reserve(r.Context(), r.ContentLength) {
			return nil, problem.Overloaded
		}
		b.Bytes = make([]byte, 0, r.ContentLength+1) // with a byte in which to see the end
	}
	if p := b.fill(r.Context(), r.Body, limit); p != nil {
		b.Free()
		return nil, p
	}
	return b, nil
}

func (b *Buffer) fill(ctx context.Context, body io.Reader, limit int64) *problem.Problem {
	for deadline := time.Now().Add(maxUploadTime); time.Now().Before(deadline); {
		if len(b.Bytes) == cap(b.Bytes) {
			b.Bytes = slices.Grow(b.Bytes, 1024)
		}
		n, err := body.Read(b.Bytes[len(b.Bytes):cap(b.Bytes)])
		b.Bytes = b.Bytes[:len(b.Bytes)+n]
		if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
			return problem.TooLarge(tooLarge.Limit)
		}
		switch size := int64(len(b.Bytes)); {
		case size > limit:
			return problem.TooLarge(limit)
		case !b.grow(ctx, size, limit):
			return problem.Overloaded
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return problem.BodyIncomplete
		}
	}
	return problem.BodyIncomplete
}

// HoldForReplay reserves room for resp while it is sent to a client that may be slow.
func (resp *Response) HoldForReplay() (*Buffer, *problem.Problem) {
	size := int64(len(resp.Body))
	// The body is in memory already, so waiting for room would not bound anything.
	if size > 0 && !responseMemory.pool(size).TryAcquire(size) {
		return nil, problem.Overloaded
	}
	return &Buffer{memory: responseMemory, reserved: size}, nil
}
