package exchange

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/exchange/buffer"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
)

// isPerRequest reports whether a response header must not be replayed.
func (x *Exchange) isPerRequest(name string) bool {
	return name == "Set-Cookie" || slices.Contains(x.ownHeaders(), name) || x.hold.owns(name)
}

// recording is the copy of a response that is kept for replay.
type recording struct {
	response idempotency.Response
	body     buffer.Buffer
	limit    int64
}

// expect makes room for a body whose length is declared.
func (rec *recording) expect(length int64) {
	if length > rec.limit || rec.body.Reserve(context.Background(), length) != nil {
		rec.omit()
	}
}

func (rec *recording) add(p []byte) {
	if rec.response.Omitted {
		return
	}
	size := int64(len(rec.body.Bytes) + len(p))
	if size > rec.limit || rec.body.Grow(context.Background(), size, rec.limit) != nil {
		rec.omit()
		return
	}
	rec.body.Bytes = append(rec.body.Bytes, p...)
}

func (rec *recording) omit() {
	rec.response = idempotency.Response{Status: rec.response.Status, Omitted: true}
	rec.body.Free()
}

// recorded returns the response to store, once the handlers have returned.
func (w *writer) recorded() *idempotency.Response {
	x := w.x
	resp := &w.recording.response
	if resp.Omitted {
		return resp
	}
	resp.Body = w.recording.body.Bytes
	for name, values := range w.trailers() {
		if !x.isPerRequest(http.CanonicalHeaderKey(strings.TrimPrefix(name, http.TrailerPrefix))) {
			resp.Trailer = append(resp.Trailer, idempotency.Field{Name: name, Replace: true, Values: values})
		}
	}
	// Only the upstream can say that it has not carried the request out.
	if resp.Status/100 == 3 && x.upstreamStatus(resp.Status, nil)/100 == 3 {
		resp.Redirect = x.claim.request.RedirectTarget(x.upstreamStatus(resp.Status, nil), w.Header().Get("Location"))
	}
	return resp
}

// recordFailure has the recording keep the error that a handler made of the upstream's answer.
func (w *writer) recordFailure(result Result) {
	const maxMessageBytes = 1024
	w.recording.response = idempotency.Response{
		Status:  max(result.Status, http.StatusOK),
		Header:  idempotency.Changes(w.before, w.Header(), w.x.isPerRequest),
		Failure: new(truncate(result.Message, maxMessageBytes)),
	}
}
