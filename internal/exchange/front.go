package exchange

import (
	"io"
	"net/http"

	"github.com/caddy-tollgate/tollgate/internal/auth/credential"
)

// frontWriter is the last of our writers that a response passes on its way to the client.
type frontWriter struct {
	http.ResponseWriter
	x *Exchange
	// status is zero until there is a final one.
	status              int
	answeredSubprotocol bool
}

func (w *frontWriter) WriteHeader(status int) {
	// The proxy adds the upstream's values to ours, and many upstreams echo X-Request-Id.
	h := w.Header()
	for _, name := range w.x.ownHeaders() {
		if values := h[name]; len(values) > 1 {
			h[name] = values[:1]
		}
	}
	if w.status == 0 && status >= http.StatusOK {
		w.status = status
	}
	switch {
	case w != &w.x.front:
	case status == http.StatusSwitchingProtocols, status == http.StatusOK && w.x.Method == http.MethodConnect:
		w.answerSubprotocol(h)
		w.x.watchStream()
	case status >= http.StatusOK && status != http.StatusNoContent && h["Content-Length"] == nil:
		w.x.watchStream()
	}
	w.ResponseWriter.WriteHeader(status)
}

// answerSubprotocol chooses the subprotocol that carried the credential, unless the upstream
// has chosen one. A browser that has offered any fails a handshake which chooses none.
func (w *frontWriter) answerSubprotocol(h http.Header) {
	const asTheProxySpellsIt = "Sec-WebSocket-Protocol"
	if name := w.x.identity.subprotocol; name != "" && h[credential.SubprotocolHeader] == nil && h[asTheProxySpellsIt] == nil { //nolint:staticcheck // it is not canonical there
		h[credential.SubprotocolHeader], w.answeredSubprotocol = []string{name}, true
	}
}

func (w *frontWriter) Write(p []byte) (int, error) {
	if err := w.x.refuseWrite(); err != nil {
		return 0, err
	}
	return w.ResponseWriter.Write(p)
}

// Unwrap serves http.ResponseController.
func (w *frontWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// ReadFrom lets a file be sent without copying it.
func (w *frontWriter) ReadFrom(r io.Reader) (int64, error) { return io.Copy(w.ResponseWriter, r) }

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
