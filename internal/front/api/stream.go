package api

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// maxStall bounds a pause in a long body, whose whole time is not bounded.
const maxStall = time.Minute

// steadyBody replaces the server's deadline for a whole request with a deadline for each read.
type steadyBody struct {
	io.ReadCloser
	conn *http.ResponseController
}

func (b steadyBody) Read(p []byte) (int, error) {
	_ = b.conn.SetReadDeadline(time.Now().Add(maxStall)) // or else the server's deadline stands
	n, err := b.ReadCloser.Read(p)
	switch tooLarge, isTooLarge := errors.AsType[*http.MaxBytesError](err); {
	case isTooLarge:
		return n, problem.TooLarge(tooLarge.Limit)
	case errors.Is(err, io.EOF):
		_ = b.conn.SetReadDeadline(time.Time{})
	case err != nil:
		return n, ops.Invalidf("the body did not arrive whole, and nothing was imported")
	}
	return n, err
}

// steadyWriter replaces the server's deadline for a whole response with a deadline for each write.
type steadyWriter struct {
	w       http.ResponseWriter
	started bool
}

func (s *steadyWriter) Write(p []byte) (int, error) {
	s.started = true
	_ = http.NewResponseController(s.w).SetWriteDeadline(time.Now().Add(maxStall))
	return s.w.Write(p)
}

func sendStream(w http.ResponseWriter, stream ops.Stream) {
	w.Header().Set("Content-Type", "application/jsonl")
	client := &steadyWriter{w: w}
	buffered := bufio.NewWriterSize(client, 64<<10)
	err := stream(buffered)
	if err != nil && !client.started {
		refuse(w, err)
		return
	}
	conn := http.NewResponseController(w)
	if errors.Join(err, buffered.Flush(), conn.Flush()) != nil {
		panic(http.ErrAbortHandler) // so that no client takes a part for the whole
	}
	_ = conn.SetWriteDeadline(time.Time{})
}
