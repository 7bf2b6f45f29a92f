package exchange

import (
	"maps"
	"net/http"
	"strconv"
	"strings"
)

// holdback streams a response, except for what would complete it, so that no client
// has a whole response before its record is stored. For a response of known length
// that is the last write, and the header too if nothing has been sent. Any other response
// is complete only when the handler returns.
//
// After the handler, call finish or discard.
type holdback struct {
	w      http.ResponseWriter
	isHead bool
	before http.Header // as it was before the handler ran

	status     int   // zero until there is a final status
	length     int64 // of the body, as the header declares it, or -1
	written    int64
	headerSent bool
	last       []byte // the write that completes the body
}

func newHoldback(w http.ResponseWriter, r *http.Request) holdback {
	return holdback{w: w, isHead: r.Method == http.MethodHead, before: maps.Clone(w.Header())}
}

// Header implements http.ResponseWriter.
func (b *holdback) Header() http.Header { return b.w.Header() }

// Unwrap serves http.ResponseController.
func (b *holdback) Unwrap() http.ResponseWriter { return b.w }

// short reports whether the body stopped before its declared length.
func (b *holdback) short() bool { return b.written < b.length }

// WriteHeader implements http.ResponseWriter.
func (b *holdback) WriteHeader(status int) {
	if b.status != 0 {
		return
	}
	switch {
	case status < http.StatusOK:
		b.w.WriteHeader(status)
	case b.isHead || status == http.StatusNoContent || status == http.StatusNotModified:
		b.status = status
	default:
		b.status = status
		b.length = -1
		if declared := b.Header()["Content-Length"]; len(declared) > 0 {
			if n, err := strconv.ParseInt(declared[0], 10, 64); err == nil {
				b.length = n
			}
		}
	}
}

func (b *holdback) complete() bool { return b.length >= 0 && b.written >= b.length }

// Write implements http.ResponseWriter.
func (b *holdback) Write(p []byte) (int, error) {
	b.WriteHeader(http.StatusOK)
	if b.complete() {
		return len(p), nil // the client would never be sent more
	}
	b.written += int64(len(p))
	if b.complete() {
		b.last = append(b.last, p...)
		return len(p), nil
	}
	b.sendHeader()
	return b.w.Write(p)
}

// FlushError serves http.ResponseController.
func (b *holdback) FlushError() error {
	b.WriteHeader(http.StatusOK)
	if b.complete() {
		return nil
	}
	b.sendHeader()
	return http.NewResponseController(b.w).Flush()
}

func (b *holdback) sendHeader() {
	if !b.headerSent {
		b.headerSent = true
		b.w.WriteHeader(b.status)
	}
}

// trailers returns the trailers that the handler has set, under the names that
// they have in the header map.
func (b *holdback) trailers() http.Header {
	var trailers http.Header
	header := b.Header()
	anyAnnounced := header["Trailer"] != nil
	for name, values := range header {
		isAnnounced := anyAnnounced && b.announced(name)
		if isAnnounced || strings.HasPrefix(name, http.TrailerPrefix) {
			if trailers == nil {
				trailers = make(http.Header)
			}
			trailers[name] = values
		}
	}
	return trailers
}

// announced reports whether the Trailer header names a trailer.
func (b *holdback) announced(name string) bool {
	for _, list := range b.Header()["Trailer"] {
		for item := range strings.SplitSeq(list, ",") {
			if strings.EqualFold(strings.TrimSpace(item), name) {
				return true
			}
		}
	}
	return false
}

// finish sends what was held back.
func (b *holdback) finish() {
	if b.status == 0 {
		return
	}
	if !b.headerSent {
		// The trailers are in the map by now, and must not go out as headers.
		trailers := b.trailers()
		for name := range trailers {
			delete(b.Header(), name)
		}
		b.sendHeader()
		defer maps.Copy(b.Header(), trailers)
	}
	if len(b.last) > 0 {
		_, _ = b.w.Write(b.last) // fails only if the client has left
	}
}

// discard drops the response and puts the header back as it was, so that another response
// can be written. It reports false if the client already has a part of the dropped response,
// which must then be aborted.
func (b *holdback) discard() bool {
	if b.headerSent {
		return false
	}
	clear(b.Header())
	maps.Copy(b.Header(), b.before)
	return true
}
