// Package buffer holds bodies in memory, within a bound on all of them together and a share for each owner.
package buffer

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// MaxBodySize bounds the options max_request_size and max_response_size.
const MaxBodySize = 64 << 20

// Small bodies have a pool of their own, so that large bodies, however slow
// or many, cannot shut out ordinary requests.
const smallBody = 64 << 10

// A request that finds no room can be refused, and sent again. A response cannot, so it waits for longer
// than the minute after which Caddy hangs up on a client that has stopped reading.
const (
	maxRequestWait  = 5 * time.Second
	maxResponseWait = 2 * time.Minute
)

// The process's memories. An attempt holds its request while it waits for room for
// its response, and anyone can send a body that is read before any credential is.
var (
	Requests  = newMemory("requests", 64<<20, 256<<20, maxRequestWait)
	Responses = newMemory("responses", 64<<20, 256<<20, maxResponseWait)
	Prompts   = newMemory("prompts", 64<<20, 512<<20, maxRequestWait)
	Untrusted = newMemory("webhooks", 32<<20, 32<<20, maxRequestWait)
)

// Memory bounds the bytes of its buffers.
type Memory struct {
	small, large *share.Pool
	maxWait      time.Duration

	mu sync.Mutex
	// adopted finds a large body by the address of its first byte.
	adopted map[*byte]*adoption
}

func newMemory(name string, small, large int64, maxWait time.Duration) *Memory {
	return &Memory{
		small:   share.NewPool(name, small),
		large:   share.NewPool(name, large),
		maxWait: maxWait,
		adopted: make(map[*byte]*adoption),
	}
}

// Buffer is a body, and the room that it takes. It must not be copied once it has any. Free it after use.
type Buffer struct {
	Bytes        []byte
	memory       *Memory
	small, large share.Room
}

// For returns a buffer with no room yet, which counts against an owner's share.
func (m *Memory) For(owner string) Buffer {
	return Buffer{memory: m, small: m.small.For(owner), large: m.large.For(owner)}
}

// Reserve gives the buffer room for size bytes in all. It waits for that, within its memory's bound.
func (b *Buffer) Reserve(ctx context.Context, size int64) *problem.Problem {
	if size <= int64(cap(b.Bytes)) {
		return nil
	}
	room := &b.small
	if size > smallBody {
		room = &b.large
	}
	more := size - room.Size()
	if err := room.TryGrow(more); err != nil {
		ctx, cancel := context.WithTimeout(ctx, b.memory.maxWait)
		defer cancel()
		if err := room.Grow(ctx, more); err != nil {
			return refusalFor(err)
		}
	}
	if room == &b.large {
		b.small.Free()
	}
	b.Bytes = append(make([]byte, 0, size), b.Bytes...)
	return nil
}

// Grow is Reserve for a body that comes in parts, and has at most limit bytes. It takes up to twice the size.
func (b *Buffer) Grow(ctx context.Context, size, limit int64) *problem.Problem {
	switch {
	case size <= int64(cap(b.Bytes)):
		return nil
	case size <= smallBody:
		return b.Reserve(ctx, min(2*size, smallBody, limit))
	default:
		return b.Reserve(ctx, min(2*size, limit))
	}
}

// Free gives the buffer's room back.
func (b *Buffer) Free() {
	b.small.Free()
	b.large.Free()
	b.Bytes = nil
}

func refusalFor(err error) *problem.Problem {
	if errors.Is(err, share.ErrOverShare) {
		return problem.ShareExceeded
	}
	return problem.Overloaded
}

// adoption is the room of bytes that several callers may be using.
type adoption struct {
	room  share.Room
	users int
}

// Adopt counts bytes that are in memory already, for which a wait would bound nothing,
// until free is called. Large bytes that several callers use count once.
func (m *Memory) Adopt(owner string, bytes []byte) (free func(), refusal *problem.Problem) {
	size := int64(len(bytes))
	if size <= smallBody {
		room := m.small.For(owner)
		if err := room.TryGrow(size); err != nil {
			return nil, refusalFor(err)
		}
		return room.Free, nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	start := &bytes[0]
	a := m.adopted[start]
	if a == nil {
		a = &adoption{room: m.large.For(owner)}
		if err := a.room.TryGrow(size); err != nil {
			return nil, refusalFor(err)
		}
		m.adopted[start] = a
	}
	a.users++
	return func() { m.abandon(start) }, nil
}

func (m *Memory) abandon(start *byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	a := m.adopted[start]
	a.users--
	if a.users == 0 {
		delete(m.adopted, start)
		a.room.Free()
	}
}
