package exchange

import (
	"errors"
	"maps"
	"net/http"
)

// ErrNoReplay ends a request that may only be replayed, and has no stored response.
var ErrNoReplay = errors.New("the request may only be replayed, and has no stored response")

// OnlyReplays reports whether the request is on its way from PassToReplay to its stored response.
// Nothing may then be claimed, held or carried out for it.
func (x *Exchange) OnlyReplays() bool { return x.onlyReplays }

// PassToReplay runs the next handlers for a request that is to get refusal, unless it has been carried out already.
// An answer from one of our directives stands, since it can say that the first attempt is running or may have
// run. Any other answer is dropped.
func (x *Exchange) PassToReplay(w http.ResponseWriter, r *http.Request, refusal error, next Next) error {
	if x.has(claimed) {
		return refusal // the request's key was free
	}
	if err := x.ReserveAdmission(); err != nil {
		return err
	}
	header := w.Header().Clone()
	outer := x.onlyReplays
	x.onlyReplays = true
	defer func() { x.onlyReplays = outer }()

	gate := &replayGate{ResponseWriter: w, x: x}
	result := next(gate, r)
	if gate.isOpen() {
		return result.Err
	}
	clear(w.Header())
	maps.Copy(w.Header(), header)
	return refusal
}

// replayGate lets a response through only once one of our directives has replayed or refused the request.
type replayGate struct {
	http.ResponseWriter
	x *Exchange
}

func (g *replayGate) isOpen() bool { return g.x.interrupted != notInterrupted }

func (g *replayGate) WriteHeader(status int) {
	if g.isOpen() {
		g.ResponseWriter.WriteHeader(status)
	}
}

func (g *replayGate) Write(p []byte) (int, error) {
	if !g.isOpen() {
		return 0, ErrNoReplay
	}
	return g.ResponseWriter.Write(p)
}

// FlushError serves http.ResponseController.
func (g *replayGate) FlushError() error {
	if !g.isOpen() {
		return ErrNoReplay
	}
	return http.NewResponseController(g.ResponseWriter).Flush()
}

// Unwrap serves http.ResponseController.
func (g *replayGate) Unwrap() http.ResponseWriter { return g.ResponseWriter }
