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
	// heldUp is how long a recorded response has waited for its client, or for memory that the owner's other
	// clients were using.
	heldUp time.Duration
}

// WriteHeader implements http.ResponseWriter.
func (w *writer) WriteHeader(status int) {
	if w.status != 0 || w.upgraded {
		return
	}
	x := w.x
	switch {
	case status < http.StatusOK && status != http.StatusSwitchingProtocols:
		if x.hold != nil {
			delete(w.Header(), x.hold.rules.CostHeader)
		}
		w.holdback.WriteHeader(status)
	case x.writer != w: // a claim further in has watched the response
		w.holdback.WriteHeader(status)
	default:
		w.answer(status)
	}
}

// answer starts the response.
func (w *writer) answer(status int) {
	x := w.x
	header := w.Header()
	x.readAnswer()
	x.confirmBlank(header)
	x.enter(answered)
	// How the request ends if the rest of the response is as its header says.
	seen := Evidence{
		Sent:    x.maybeSent(Result{}, status),
		Status:  x.upstreamStatus(status, header),
		Whole:   true,
		Refused: x.interrupted != notInterrupted,
	}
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
		w.recording.response = idempotency.Response{
			Status: status,
			Header: idempotency.Changes(w.before, header, x.isPerRequest),
		}
		idempotency.GuessNoContentType(header)
	}
	w.upgraded = status == http.StatusSwitchingProtocols
	w.holdback.WriteHeader(status)

	switch {
	case w.recording != nil:
		defer w.countHoldUp(time.Now())
		w.recording.expect(w.length)
	case ending.Hold == Charge && w.isStreamOfKnownCost():
		// A stream can last for hours, so it is charged as it starts.
		_ = x.settle(seen) // the hold keeps the error until the response ends
	}
}

// isStreamOfKnownCost reports whether the response is a stream, and nothing later in it can change its charge.
func (w *writer) isStreamOfKnownCost() bool {
	if w.upgraded {
		return true
	}
	if w.length >= 0 {
		return false
	}
	h := w.x.hold
	costIsKnown := h.reader == nil && (h.priced || h.rules.CostHeader == "")
	call := w.x.calls.operation
	statusMayChange := call != nil && (call.grpc || call.blank)
	return costIsKnown && !statusMayChange
}

// Write implements http.ResponseWriter.
func (w *writer) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if w.reader != nil {
		w.reader.Pass(p, w.sendAnyway)
		return len(p), nil
	}
	n, err := w.send(p)
	if w.outlivesClient() {
		return len(p), nil
	}
	return n, err
}

func (w *writer) send(p []byte) (int, error) {
	if w.recording != nil && w.length != 0 {
		defer w.countHoldUp(time.Now())
		w.recording.add(p)
	}
	return w.holdback.Write(p)
}

// countHoldUp leaves out a write that has not had to wait, since even prompt writes add up over a long stream.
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
	err := w.holdback.FlushError()
	if w.outlivesClient() {
		return nil
	}
	return err
}

// outlivesClient reports whether the client's leaving is to be hidden from the handler,
// which would otherwise stop reading the upstream's answer.
func (w *writer) outlivesClient() bool {
	if w.recording != nil {
		return true
	}
	h := w.x.hold
	if h == nil {
		return false
	}
	hasTimeout := h.rules.Timeout != nil && h.live != nil
	return h.awaitingCost || hasTimeout
}
