// Package buffer holds bodies in memory, within a bound on all of them together.
package buffer

import (
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"sync"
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

	maxMemoryWait = 5 * time.Second
	// maxUploadTime stops a client that drips its body from keeping the room for it.
	maxUploadTime = 5 * time.Minute
)

// The process's memories. An attempt holds its request while it waits for room for
// its response, and anyone can send a body that is read before any credential is.
var (
	Requests  = newMemory(64<<20, 128<<20)
	Responses = newMemory(64<<20, 128<<20)
	Prompts   = newMemory(64<<20, 512<<20)
	Untrusted = newMemory(32<<20, 32<<20)
)

// Memory bounds the bytes of its buffers.
type Memory struct {
	small, large *semaphore.Weighted

	mu       sync.Mutex
	adopters map[*byte]int
	// owned holds the room that each owner's large buffers have.
	owned map[string]int64
}

func newMemory(small, large int64) *Memory {
	return &Memory{small: semaphore.NewWeighted(small), large: semaphore.NewWeighted(large), adopters: make(map[*byte]int), owned: make(map[string]int64)}
}

// Empty returns a buffer with no room yet.
func (m *Memory) Empty() Buffer { return Buffer{memory: m} }

// For returns a buffer with no room yet. Those of one owner, unless that is "", have MaxBodySize together, so that none can take all.
func (m *Memory) For(owner string) *Buffer { return &Buffer{memory: m, owner: owner} }

// own adds a large buffer's room to its owner's, or with a sign of -1 takes it off. It reports false if that is too much.
func (b *Buffer) own(size, sign int64) bool {
	if b.owner == "" || size <= smallBody {
		return true
	}
	m := b.memory
	m.mu.Lock()
	defer m.mu.Unlock()
	// A buffer that grows has its old room too, for a moment.
	if sign > 0 && m.owned[b.owner]+size-b.reserved > MaxBodySize {
		return false
	}
	if m.owned[b.owner] += sign * size; m.owned[b.owner] == 0 {
		delete(m.owned, b.owner)
	}
	return true
}

func (m *Memory) pool(size int64) *semaphore.Weighted {
	if size <= smallBody {
		return m.small
	}
	return m.large
}

// Buffer is a body, and the room that is reserved for it. Free it after use.
type Buffer struct {
	Bytes    []byte
	memory   *Memory
	owner    string
	reserved int64
}

// Reserve changes the buffer's room to size, and reports whether there was that
// much within maxMemoryWait.
func (b *Buffer) Reserve(ctx context.Context, size int64) bool {
	if !b.own(size, 1) {
		return false
	}
	if pool := b.memory.pool(size); !pool.TryAcquire(size) {
		ctx, cancel := context.WithTimeout(ctx, maxMemoryWait)
		defer cancel()
		if pool.Acquire(ctx, size) != nil {
			b.own(size, -1)
			return false
		}
	}
	b.release()
	b.reserved = size
	return true
}

// Grow makes room for size bytes of a body whose length is not known.
func (b *Buffer) Grow(ctx context.Context, size, limit int64) bool {
	switch {
	case size <= b.reserved:
		return true
	case size <= smallBody:
		return b.Reserve(ctx, min(2*size, smallBody, limit))
	default:
		return b.Reserve(ctx, min(2*size, limit))
	}
}

func (b *Buffer) release() {
	if b.reserved > 0 {
		b.memory.pool(b.reserved).Release(b.reserved)
		b.own(b.reserved, -1)
		b.reserved = 0
	}
}

// Free gives the buffer's room back.
func (b *Buffer) Free() {
	b.release()
	b.Bytes = nil
}

// ReadBody buffers the body of a request, which may have at most limit bytes.
func (b *Buffer) ReadBody(w http.ResponseWriter, r *http.Request, limit int64) *problem.Problem {
	refusal := b.read(r, limit)
	if refusal == nil {
		return nil
	}
	if b.Free(); r.ProtoMajor == 1 {
		// Otherwise the server waits for more of the body before it answers.
		w.Header().Set("Connection", "close")
	}
	return refusal
}

func (b *Buffer) read(r *http.Request, limit int64) *problem.Problem {
	switch {
	case r.ContentLength > limit:
		return problem.TooLarge(limit)
	case r.ContentLength == 0 || r.Body == nil:
		return nil
	case r.ContentLength > 0:
		if !b.Reserve(r.Context(), r.ContentLength) {
			return problem.Overloaded
		}
		b.Bytes = make([]byte, 0, r.ContentLength+1) // with a byte in which to see the end
	}
	return b.fill(r.Context(), r.Body, limit)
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
		case !b.Grow(ctx, size, limit):
			return problem.Overloaded
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return problem.BodyIncomplete
		}
	}
	return problem.BodyIncomplete
}

// Adopt counts bytes that are in memory already, for which a wait would bound nothing,
// until free is called. Bytes that several callers share count once. It returns nil if
// there is no room.
func (m *Memory) Adopt(bytes []byte) (free func()) {
	size := int64(len(bytes))
	if size <= smallBody {
		if !m.small.TryAcquire(size) {
			return nil
		}
		return func() { m.small.Release(size) }
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	start := &bytes[0]
	if m.adopters[start] == 0 && !m.large.TryAcquire(size) {
		return nil
	}
	m.adopters[start]++
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.adopters[start]--; m.adopters[start] == 0 {
			delete(m.adopters, start)
			m.large.Release(size)
		}
	}
}
