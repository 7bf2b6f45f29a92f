package exchange

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"
)

// brokenUploadGrace is how long an upstream has to answer a request whose body broke off. It is short
// because most upstreams wait for the rest, and the request keeps its hold and its slots meanwhile.
const brokenUploadGrace = 2 * time.Second

// patientBody is slow to tell the proxy that an upload has broken off, since the proxy then drops its call.
// An upstream may act on a part of a body, such as whole JSON whose Content-Length is a byte too long.
// The upstream's status must then be waited for, so that the work is charged.
type patientBody struct {
	io.ReadCloser
	client context.Context
	linger *linger
	value  firstValue
	broken error

	closing sync.Once
	closed  chan struct{}
}

// Close ends a Read that is waiting. HTTP/2 waits for that Read at the end of a response.
func (b *patientBody) Close() error {
	b.closing.Do(func() { close(b.closed) })
	return b.ReadCloser.Close()
}

func (b *patientBody) Read(p []byte) (int, error) {
	if b.broken == nil {
		n, err := b.ReadCloser.Read(p)
		if err == nil {
			b.value.follow(p[:n])
			return n, nil
		}
		if errors.Is(err, io.EOF) {
			return n, err
		}
		b.value.follow(p[:n])
		b.broken = err
		if n > 0 {
			return n, nil
		}
	}
	select {
	case <-b.linger.answered:
	case <-b.closed:
	case <-b.linger.ctx.Done():
	case <-time.After(b.patience()):
	}
	if b.client.Err() != nil {
		return 0, context.Canceled // any other error would count against the upstream's health
	}
	return 0, b.broken
}

// patience returns how long to wait for the answer. An upstream that has a whole JSON value is
// likely to be at work. But a client whose body is over request_body's limit is waiting for its 413.
func (b *patientBody) patience() time.Duration {
	if !b.value.whole || errors.As(b.broken, new(*http.MaxBytesError)) {
		return brokenUploadGrace
	}
	b.linger.mu.Lock()
	defer b.linger.mu.Unlock()
	return b.linger.length
}

// firstValue follows a body until the JSON object or array that it starts with has ended, if it starts so.
type firstValue struct {
	whole, notJSON    bool
	depth             int
	inString, escaped bool
}

func (v *firstValue) follow(p []byte) {
	for _, c := range p {
		switch {
		case v.whole || v.notJSON:
			return
		case v.escaped:
			v.escaped = false
		case v.inString:
			v.inString = c != '"'
			v.escaped = c == '\\'
		case c == '{' || c == '[':
			v.depth++
		case v.depth == 0:
			v.notJSON = c > ' '
		case c == '}' || c == ']':
			v.depth--
			v.whole = v.depth == 0
		case c == '"':
			v.inString = true
		}
	}
}
