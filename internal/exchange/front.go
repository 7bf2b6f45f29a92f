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
	// status is zero until there is a final one.
	status int
	// written is counted only while the request has a slot.
	written int64
	// restricted is set once the response has been kept from caches.
	restricted bool
}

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
	switch {
	case w != &w.x.front:
	case status == http.StatusSwitchingProtocols, status == http.StatusOK && w.x.Method == http.MethodConnect:
		w.answerSubprotocol(h)
		w.x.watchStream()
	case status >= http.StatusOK && status != http.StatusNoContent && !w.hasLength(h):
		w.x.watchStream()
	}
	w.ResponseWriter.WriteHeader(status)
}

// subprotocolHeaders are the two ways in which a response can spell it. The second is the proxy's.
var subprotocolHeaders = [...]string{credential.SubprotocolHeader, "Sec-WebSocket-Protocol"}

// answerSubprotocol chooses the subprotocol that carried the credential, unless the upstream
// has chosen one. A browser that has offered any fails a handshake which chooses none.
func (w *frontWriter) answerSubprotocol(h http.Header) {
	if name := w.x.identity.subprotocol; name != "" && h[subprotocolHeaders[0]] == nil && h[subprotocolHeaders[1]] == nil {
		h[subprotocolHeaders[0]] = []string{name}
	}
}

// hideSubprotocol keeps that choice out of the access log, once the response has been sent.
func (w *frontWriter) hideSubprotocol() {
	if name := w.x.identity.subprotocol; name != "" {
		for _, header := range subprotocolHeaders {
			if slices.Contains(w.Header()[header], name) {
				delete(w.Header(), header)
			}
		}
	}
}

// hasLength reports whether a response's length is known, or was until encode compressed it.
func (w *frontWriter) hasLength(h http.Header) bool {
	return h["Content-Length"] != nil || h["Content-Encoding"] != nil && w.x.Answers.AnswerHeader("Content-Length") != ""
}

func (w *frontWriter) Write(p []byte) (int, error) {
	if err := w.x.refuseWrite(); err != nil {
		return 0, err
	}
	w.keepFromCaches()
	if w == &w.x.front && w.x.slots != nil {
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

// AnswersOf returns the Answers of the exchange that w is from, if Enter returned w.
// That finds a request's exchange more quickly than its context does.
func AnswersOf(w http.ResponseWriter) Answers {
	if front, ok := w.(*frontWriter); ok {
		return front.x.Answers
	}
	return nil
}
