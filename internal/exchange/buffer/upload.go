package buffer

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

const (
	// firstRoom is all that a body gets before any of it has come, whatever length it announces.
	firstRoom = 2 << 10

	checkEvery = time.Second
	// These stop a client that stalls, or drips its body, from keeping the room for it.
	maxStall      = 10 * time.Second
	maxUploadTime = 5 * time.Minute
)

// Sender is whoever sends a body.
type Sender interface {
	// Recheck returns a refusal if the sender has lost the right to go on. It is called from another goroutine.
	Recheck() *problem.Problem
}

// ReadBody buffers the body of a request, which may have at most limit bytes. sender may be nil.
func (b *Buffer) ReadBody(w http.ResponseWriter, r *http.Request, limit int64, sender Sender) *problem.Problem {
	refusal := b.read(w, r, limit, sender)
	if refusal == nil {
		return nil
	}
	b.Free()
	if r.ProtoMajor == 1 {
		// Otherwise the server waits for more of the body before it answers.
		w.Header().Set("Connection", "close")
	}
	return refusal
}

func (b *Buffer) read(w http.ResponseWriter, r *http.Request, limit int64, sender Sender) *problem.Problem {
	switch {
	case r.ContentLength > limit:
		return problem.TooLarge(limit)
	case r.ContentLength == 0 || r.Body == nil:
		return nil
	}
	u := &upload{w: w, sender: sender, began: time.Now()}
	u.checks.Start(checkEvery, u.check)
	refusal := b.fill(r, limit, u)
	if interruption := u.finish(); interruption != nil {
		return interruption
	}
	return refusal
}

func (b *Buffer) fill(r *http.Request, limit int64, u *upload) *problem.Problem {
	most := limit + 1 // with a byte in which to see the end, or that there is too much
	if r.ContentLength > 0 {
		most = r.ContentLength + 1
	}
	for {
		needed := max(int64(len(b.Bytes))+1, firstRoom/2) // which Grow doubles
		if refusal := b.Grow(r.Context(), min(needed, most), most); refusal != nil {
			return refusal
		}
		u.progressAt.Store(int64(time.Since(u.began)))
		n, err := r.Body.Read(b.Bytes[len(b.Bytes):cap(b.Bytes)])
		b.Bytes = b.Bytes[:len(b.Bytes)+n]
		if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
			return problem.TooLarge(tooLarge.Limit)
		}
		size := int64(len(b.Bytes))
		switch {
		case size > limit:
			return problem.TooLarge(limit)
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return problem.BodyIncomplete
		case size == most:
			most = limit + 1 // a handler before ours has made the body longer than it says
		}
	}
}

// upload watches a body that is being read, and interrupts the read if it should not go on.
type upload struct {
	w      http.ResponseWriter
	sender Sender
	checks background.Repeater
	began  time.Time
	// progressAt is when the latest read began, as a duration since began.
	progressAt atomic.Int64

	// mu keeps a check from coming after the read, when the request may have changed or ended.
	mu           sync.Mutex
	finished     bool
	interruption *problem.Problem
}

func (u *upload) check() {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.finished || u.interruption != nil {
		return
	}
	age := time.Since(u.began)
	stalledFor := age - time.Duration(u.progressAt.Load())
	if age >= maxUploadTime || stalledFor >= maxStall {
		u.interruption = problem.BodyIncomplete
	} else if u.sender != nil {
		u.interruption = u.sender.Recheck()
	}
	if u.interruption != nil {
		_ = http.NewResponseController(u.w).SetReadDeadline(time.Unix(1, 0)) // which every protocol supports
	}
}

// finish returns why the read was interrupted, if it was.
func (u *upload) finish() *problem.Problem {
	u.checks.Stop()
	u.mu.Lock()
	defer u.mu.Unlock()
	u.finished = true
	return u.interruption
}
