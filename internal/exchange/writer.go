package exchange

import (
	"net/http"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/exchange/cost"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
)

// writer watches the response for the claim and the hold, and holds back its end until
// they are settled.
type writer struct {
	holdback
	x *Exchange
	// upgraded is set once the connection has switched to another protocol.
	upgraded bool
	// recording is nil unless the response is to be stored.
	recording *recording
	// reader is nil unless the response is being read for its cost.
	reader *cost.Reader
	// heldUp is how long a recorded response has waited for its client, or for room that the owner's other clients had.
	heldUp time.Duration
}

// WriteHeader implements http.ResponseWriter.
func (w *writer) WriteHeader(status int) {
	x := w.x
	switch {
	case w.status != 0 || w.upgraded:
	case status < http.StatusOK && status != http.StatusSwitchingProtocols:
		if x.hold != nil {
			delete(w.Header(), x.hold.rules.CostHeader)
		}
		w.holdback.WriteHeader(status)
	case x.writer != w: // a claim further in has seen to it
		w.holdback.WriteHeader(status)
	default:
		w.answer(status)
	}
}

// answer starts the response.
func (w *writer) answer(status int) {
	x, header := w.x, w.Header()
	x.readAnswer()
	x.noteHeader(header)
	x.enter(answered)
	// How the request ends if the rest of the response is as its header says.
	seen := Evidence{Sent: x.left(Result{}, status), Status: x.upstreamStatus(status, header), Whole: true, Refused: x.interrupted != 0}
	ending := Decide(seen, x.terms())

	if h := x.hold; h != nil {
		x.takeCost(header)
		h.awaitingCost = !h.priced && ending.Hold == Charge && w.announced(h.rules.CostHeader)
		removeFromList(header, "Trailer", func(name string) bool { return strings.EqualFold(name, h.rules.CostHeader) })
		h.showFunds(header, ending.Hold)
		if h.reader != nil && ending.Hold == Charge && status != http.StatusSwitchingProtocols {
			w.reader = h.reader
			w.reader.Start(header)
		}
	}
	x.adjustLinger()
	if w.recording != nil {
		w.recording.response = idempotency.Response{Status: status, Header: idempotency.Changes(w.before, header, x.isPerRequest)}
		idempotency.GuessNoContentType(header)
	}
	w.upgraded = status == http.StatusSwitchingProtocols
	w.holdback.WriteHeader(status)

	switch {
	case w.recording != nil:
		defer w.countHoldUp(time.Now())
		w.recording.expect(w.length)
	case ending.Hold == Charge && (w.upgraded || w.length < 0 && x.endIsForegone()):
		// A stream can last for hours, so it is charged as it starts.
		_ = x.settle(seen) // the hold keeps the error until the response ends
	}
}

// endIsForegone reports whether nothing later in a response can change its charge.
func (x *Exchange) endIsForegone() bool {
	call := x.calls.operation
	return x.hold.reader == nil && (x.hold.priced || x.hold.rules.CostHeader == "") && (call == nil || !call.grpc && !call.blank)
}

// Write implements http.ResponseWriter.
func (w *writer) Write(p []byte) (int, error) {
	if w.WriteHeader(http.StatusOK); w.reader != nil {
		w.reader.Pass(p, w.sendAnyway)
		return len(p), nil
	}
	if n, err := w.send(p); !w.outlivesClient() {
		return n, err
	}
	return len(p), nil
}

func (w *writer) send(p []byte) (int, error) {
	if w.recording != nil && w.length != 0 {
		defer w.countHoldUp(time.Now())
		w.recording.add(p)
	}
	return w.holdback.Write(p)
}

// countHoldUp leaves out a write that has not had to wait, since those of a long stream add up too.
func (w *writer) countHoldUp(since time.Time) {
	const promptWrite = time.Millisecond
	if took := time.Since(since); took > promptWrite {
		w.heldUp += took
	}
}

// sendAnyway takes no notice of a client that has left.
func (w *writer) sendAnyway(p []byte) { _, _ = w.send(p) }

// FlushError serves http.ResponseController.
func (w *writer) FlushError() error {
	w.WriteHeader(http.StatusOK)
	if w.recording != nil {
		defer w.countHoldUp(time.Now())
	}
	if err := w.holdback.FlushError(); !w.outlivesClient() {
		return err
	}
	return nil
}

// outlivesClient reports whether the client's leaving is to be hidden from the handler,
// which would otherwise stop reading the upstream's answer.
func (w *writer) outlivesClient() bool {
	h := w.x.hold
	return w.recording != nil || h != nil && (h.awaitingCost || h.rules.Timeout != nil && h.live != nil)
}
