package idempotency

import (
	"bytes"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/idempotency/coding"
)

// Replay answers a retry with resp. Of a Failure it sets only the header. An error
// means that the answer broke off.
func (resp *Response) Replay(w http.ResponseWriter, r *http.Request) error {
	h := w.Header()
	apply(h, resp.Header)
	h["Idempotent-Replayed"] = []string{"true"}
	if resp.Failure != nil {
		return nil
	}
	GuessNoContentType(h)

	body := resp.decoded(h, r.Header["Accept-Encoding"])
	w.WriteHeader(resp.Status)
	var err error
	switch {
	case body != nil:
		defer body.Close()
		_, err = io.Copy(w, body)
	case len(resp.Body) > 0:
		_, err = w.Write(resp.Body)
	}
	if err == nil && len(resp.Trailer) > 0 {
		// Unflushed, a short body would get a Content-Length, and lose its trailers.
		err = http.NewResponseController(w).Flush()
		apply(h, resp.Trailer)
	}
	return err
}

// GuessNoContentType stops the server from guessing a content type, which it does or not by
// how the body happens to be flushed.
func GuessNoContentType(h http.Header) {
	if _, ok := h["Content-Type"]; !ok {
		h["Content-Type"] = nil
	}
}

// decoded returns the body without its content coding, and mends h to match, if
// the client does not accept that coding. It returns nil to send the body as it is.
func (resp *Response) decoded(h http.Header, acceptEncoding []string) io.ReadCloser {
	name := coding.Of(h)
	if name == "" || len(resp.Body) == 0 || accepts(acceptEncoding, name) {
		return nil
	}
	body, err := coding.NewReader(name, bytes.NewReader(resp.Body))
	if err != nil {
		return nil
	}
	coding.Forget(h)
	return body
}

// accepts reports whether Accept-Encoding names coding, with a weight above
// zero. A wildcard does not count: the decoded body is always safe to send.
func accepts(acceptEncoding []string, coding string) bool {
	return slices.ContainsFunc(strings.Split(strings.Join(acceptEncoding, ","), ","), func(item string) bool {
		name, param, _ := strings.Cut(strings.ToLower(item), ";")
		weight, weighted := strings.CutPrefix(strings.TrimSpace(param), "q=")
		q, _ := strconv.ParseFloat(weight, 64)
		return strings.TrimSpace(name) == coding && (!weighted || q > 0)
	})
}
