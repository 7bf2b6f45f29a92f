package idempotency

import (
	"context"
	"net/http"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/exchange/buffer"
	"github.com/caddy-tollgate/tollgate/internal/gate"
)

// Recorder keeps a copy of a response as it streams to the client, whose end it
// holds back until the copy is stored. It goes on recording if the client leaves.
type Recorder struct {
	*gate.Writer
	limit int64
	skip  func(name string) bool

	resp Response
	body buffer.Buffer
}

// NewRecorder returns a recorder that keeps a body of up to limit bytes, and
// every header but Set-Cookie and those for which perRequest is true.
func NewRecorder(w http.ResponseWriter, r *http.Request, limit int64, perRequest func(name string) bool) *Recorder {
	return &Recorder{
		Writer: gate.NewWriter(w, r),
		limit:  limit,
		skip:   func(name string) bool { return name == "Set-Cookie" || perRequest(name) },
		body:   buffer.Responses.Empty(),
	}
}

// WriteHeader implements http.ResponseWriter.
func (rec *Recorder) WriteHeader(status int) {
	if status < http.StatusOK || rec.Status() != 0 {
		rec.Writer.WriteHeader(status)
		return
	}
	rec.resp = Response{Status: status, Header: changes(rec.Before(), rec.Header(), rec.skip)}
	guessNoContentType(rec.Header())
	rec.Writer.WriteHeader(status)
	switch length := rec.Length(); {
	case length <= 0:
	case length <= rec.limit && rec.body.Reserve(context.Background(), length):
		rec.body.Bytes = make([]byte, 0, length)
	default:
		rec.omit()
	}
}

// Write implements http.ResponseWriter. It hides the client's leaving from the
// handler, which would otherwise stop reading the upstream's answer.
func (rec *Recorder) Write(p []byte) (int, error) {
	if rec.Status() == 0 {
		rec.WriteHeader(http.StatusOK)
	}
	switch size := int64(len(rec.body.Bytes) + len(p)); {
	case rec.resp.Omitted || rec.Length() == 0:
	case size <= rec.limit && rec.body.Grow(context.Background(), size, rec.limit):
		rec.body.Bytes = append(rec.body.Bytes, p...)
	default:
		rec.omit()
	}
	_, _ = rec.Writer.Write(p)
	return len(p), nil
}

// FlushError serves http.ResponseController.
func (rec *Recorder) FlushError() error {
	if rec.Status() == 0 {
		rec.WriteHeader(http.StatusOK)
	}
	_ = rec.Writer.FlushError() // as for Write
	return nil
}

func (rec *Recorder) omit() {
	rec.resp = Response{Status: rec.resp.Status, Omitted: true}
	rec.body.Free()
}

// response returns what was recorded, once the handler has returned.
func (rec *Recorder) response() *Response {
	if rec.resp.Omitted {
		return &rec.resp
	}
	rec.resp.Body = rec.body.Bytes
	for name, values := range rec.Trailers() {
		if !rec.skip(http.CanonicalHeaderKey(strings.TrimPrefix(name, http.TrailerPrefix))) {
			rec.resp.Trailer = append(rec.resp.Trailer, Field{Name: name, Replace: true, Values: values})
		}
	}
	return &rec.resp
}
