package exchange

import (
	"io"
	"net/http"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/auth/credential"
)

// frontWriter is the last of our writers that a response passes on its way to the client.
type frontWriter struct {
	http.ResponseWriter
	x *Exchange
	// status is zero until the response has a final status.
	status int
	// written is counted only while the request has a slot.
	written int64
	// restricted is set once the response has been kept from caches.
	restricted bool
}

// isOutermost reports whether w is the writer that Enter returned. A login's guard adds a second frontWriter.
func (w *frontWriter) isOutermost() bool { return w == &w.x.front }

func (w *frontWriter) WriteHeader(status int) {
	// The proxy adds the upstream's values to ours, and many upstreams echo X-Request-Id.
	h := w.Header()
	for _, name := range w.x.ownHeaders() {
		if values := h[name]; len(values) > 1 {
			h[name] = values[:1]
		}
	}
	w.x.hideFunds(h)
	if w.status == 0 && status >= http.StatusOK {
		w.status = status
		w.keepFromCaches()
	}
	if w.isOutermost() {
		w.noticeStream(status, h)
	}
	w.ResponseWriter.WriteHeader(status)
}

// noticeStream has the caller's credential watched, if a response's status and header start a stream.
func (w *frontWriter) noticeStream(status int, h http.Header) {
	isTunnel := status == http.StatusOK && w.x.Method == http.MethodConnect
	switch {
	case status == http.StatusSwitchingProtocols || isTunnel:
		w.answerSubprotocol(h)
		w.x.watchStream()
	case status >= http.StatusOK && status != http.StatusNoContent && !w.hasLength(h):
		w.x.watchStream()
	}
}

// subprotocolHeaders are the two spellings that a response can have. The proxy uses the second.
var subprotocolHeaders = []string{credential.SubprotocolHeader, "Sec-WebSocket-Protocol"}

// answerSubprotocol chooses the subprotocol that carried the credential, unless the upstream has chosen
// a subprotocol. A browser that has offered any fails a handshake which chooses none.
func (w *frontWriter) answerSubprotocol(h http.Header) {
	name := w.x.identity.subprotocol
	upstreamChose := slices.ContainsFunc(subprotocolHeaders, func(header string) bool { return h[header] != nil })
	if name != "" && !upstreamChose {
		h[credential.SubprotocolHeader] = []string{name}
	}
}

// hideSubprotocol keeps that subprotocol out of the access log, once the response has been sent.
func (w *frontWriter) hideSubprotocol() {
	name := w.x.identity.subprotocol
	if name == "" {
		return
	}
	for _, header := range subprotocolHeaders {
		if slices.Contains(w.Header()[header], name) {
			delete(w.Header(), header)
		}
	}
}

// hasLength reports whether a response's length is known, or was until encode compressed it.
func (w *frontWriter) hasLength(h http.Header) bool {
	if h["Content-Length"] != nil {
		return true
	}
	return h["Content-Encoding"] != nil && w.x.Answers.AnswerHeader("Content-Length") != ""
}

func (w *frontWriter) Write(p []byte) (int, error) {
	if err := w.x.refuseWrite(); err != nil {
		return 0, err
	}
	w.keepFromCaches()
	if w.isOutermost() && w.x.slots != nil {
		w.vacateBeforeEnd(len(p))
	}
	return w.ResponseWriter.Write(p)
}

// Unwrap serves http.ResponseController.
func (w *frontWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// ReadFrom lets a file be sent without copying it.
func (w *frontWriter) ReadFrom(r io.Reader) (int64, error) {
	w.keepFromCaches()
	if w.x.slots != nil {
		// Write must see each part, to free the slots in time. The struct hides ReadFrom from io.Copy.
		return io.Copy(struct{ io.Writer }{w}, r)
	}
	return io.Copy(w.ResponseWriter, r)
}

// Push serves the push directive.
func (w *frontWriter) Push(target string, opts *http.PushOptions) error {
	if pusher, ok := w.ResponseWriter.(http.Pusher); ok {
		return pusher.Push(target, opts)
	}
	return http.ErrNotSupported
}
