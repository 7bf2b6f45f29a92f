// Package gate streams a response but holds back its end, so that no client has
// a whole response before the record of it is stored.
package gate

import (
	"maps"
	"net/http"
	"strconv"
	"strings"
)

// Writer passes a response on, except for what would complete it. For a
// response of known length that is its last write, and its header too if nothing
// has been sent. Any other is complete only when the handler returns.
//
// After the handler, call Finish or Discard.
type Writer struct {
	w      http.ResponseWriter
	head   bool
	before http.Header

	status  int
	length  int64
	written int64
	sent    bool // whether the header has been passed on
	last    []byte
}

// NewWriter returns a Writer for the response to r.
func NewWriter(w http.ResponseWriter, r *http.Request) *Writer {
	return &Writer{w: w, head: r.Method == http.MethodHead, before: maps.Clone(w.Header())}
}

// Header implements http.ResponseWriter.
func (g *Writer) Header() http.Header { return g.w.Header() }

// Unwrap serves http.ResponseController.
func (g *Writer) Unwrap() http.ResponseWriter { return g.w }

// Before returns the header as it was before the handler ran.
func (g *Writer) Before() http.Header { return g.before }

// Status returns the response's status, or zero if it has none yet.
func (g *Writer) Status() int { return g.status }

// Length returns the length that the header gives the body, or -1.
func (g *Writer) Length() int64 { return g.length }

// Short reports whether the body stopped before its declared length.
func (g *Writer) Short() bool { return g.written < g.length }

// WriteHeader implements http.ResponseWriter.
func (g *Writer) WriteHeader(status int) {
	switch {
	case g.status != 0:
	case status < http.StatusOK:
		g.w.WriteHeader(status)
	case g.head || status == http.StatusNoContent || status == http.StatusNotModified:
		g.status = status
	default:
		g.status, g.length = status, -1
		if declared := g.Header()["Content-Length"]; len(declared) > 0 {
			if n, err := strconv.ParseInt(declared[0], 10, 64); err == nil {
				g.length = n
			}
		}
	}
}

func (g *Writer) complete() bool { return g.length >= 0 && g.written >= g.length }

// Write implements http.ResponseWriter.
func (g *Writer) Write(p []byte) (int, error) {
	g.WriteHeader(http.StatusOK)
	if g.complete() {
		return len(p), nil // the client would never be sent more
	}
	if g.written += int64(len(p)); g.complete() {
		g.last = append(g.last, p...)
		return len(p), nil
	}
	g.sendHeader()
	return g.w.Write(p)
}

// FlushError serves http.ResponseController.
func (g *Writer) FlushError() error {
	g.WriteHeader(http.StatusOK)
	if g.complete() {
		return nil
	}
	g.sendHeader()
	return http.NewResponseController(g.w).Flush()
}

func (g *Writer) sendHeader() {
	if !g.sent {
		g.sent = true
		g.w.WriteHeader(g.status)
	}
}

// Trailers returns the trailers that the handler has set, under the names that
// they have in the header map.
func (g *Writer) Trailers() http.Header {
	var trailers http.Header
	for name, values := range g.Header() {
		if strings.HasPrefix(name, http.TrailerPrefix) || g.Announced(name) {
			if trailers == nil {
				trailers = make(http.Header)
			}
			trailers[name] = values
		}
	}
	return trailers
}

// Announced reports whether the Trailer header names a trailer.
func (g *Writer) Announced(name string) bool {
	for _, list := range g.Header()["Trailer"] {
		for item := range strings.SplitSeq(list, ",") {
			if strings.EqualFold(strings.TrimSpace(item), name) {
				return true
			}
		}
	}
	return false
}

// Finish sends what was held back.
func (g *Writer) Finish() {
	if g.status == 0 {
		return
	}
	if !g.sent {
		// The trailers are in the map by now, and must not go out as headers.
		trailers := g.Trailers()
		for name := range trailers {
			delete(g.Header(), name)
		}
		g.sendHeader()
		defer maps.Copy(g.Header(), trailers)
	}
	if len(g.last) > 0 {
		_, _ = g.w.Write(g.last) // fails only if the client has left
	}
}

// Discard drops the response and puts the header back as it was, so that another
// can be written. It reports false if the client already has a part of this one,
// which must then be aborted.
func (g *Writer) Discard() bool {
	if g.sent {
		return false
	}
	clear(g.Header())
	maps.Copy(g.Header(), g.before)
	return true
}
